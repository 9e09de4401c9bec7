import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { startSystem } from '../rig/system.ts';
import { ask, LITTLE_MEMORY, putObjects, readAll } from './objects.ts';

/** Several times the memory, and enough for several files. */
export const SIZES = [0, 1, ...Array(20).fill(60 * KiB), 200 * KiB, 2 * MiB + 1];

// On a busy machine, a server answers before it has its index.
export const entries = async (server) => (await ask(server, 'GET', 'stats')).nodes[0].stats.disk.entries;

export async function restarting(onTestFinished, sizes = SIZES, firstEnv = {}) {
  const system = await startSystem({ nodes: 0, env: LITTLE_MEMORY });
  const folder = temporaryFolder(onTestFinished);
  onTestFinished(() => system.close());
  const start = (env = {}) => system.addFrontEnd({ CACHE_DISK_DIR: folder, CACHE_DISK_SIZE_BYTES: '64MiB', ...env });
  const [objects, first] = [await putObjects(system, sizes), await start(firstEnv)];
  await readAll(first.client, objects);
  return { system, folder, objects, first, start };
}
