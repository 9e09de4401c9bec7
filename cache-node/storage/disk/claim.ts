// Node cannot lock a file, so the lock is a Unix socket. It accepts connections for exactly as long as its process
// lives, even from another container.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chmod, mkdir, open, readdir, rm } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { SettingsError } from '../../../lib/settings/settings.ts';
import { type Folder, folderOf } from './folder.ts';
import { setAsideFor } from './regroup.ts';

const LOCK = /^s3-cache-[0-9a-f]{8}\.lock$/;

/** The folder of a process that has the directory to itself. Undefined if there is no disk. */
export async function claimFolder(directory: string | undefined): Promise<Folder | undefined> {
  return directory === undefined ? undefined : { ...folderOf(directory, 0), ...(await claimDirectory(directory, 1)) };
}

/** Locks the directory until `close`. Each worker uses one part of it. With several, a `Regrouping` has to follow. */
export async function claimDirectory(directory: string, parts: number): Promise<{ close(): Promise<void> }> {
  let close = async (): Promise<void> => {};
  try {
    await mkdir(directory, { recursive: true, mode: 0o700 });
    const handle = await open(directory, 'r');
    const server = createServer((socket) => socket.destroy()).unref();
    close = (): Promise<void> => new Promise((resolve) => server.close(resolve)).then(() => handle.close());
    // The path of a socket may have only about 100 bytes.
    const shortPath = process.platform === 'linux' ? `/proc/self/fd/${handle.fd}` : directory;
    const own = `s3-cache-${randomBytes(4).toString('hex')}.lock`;
    await once(server.listen({ path: join(shortPath, own), exclusive: true }), 'listening');
    await chmod(join(directory, own), 0o600);

    // Each server listens before it looks for other locks, so two that start together cannot both go on.
    for (const entry of await readdir(directory, { withFileTypes: true })) {
      if (!entry.isSocket() || !LOCK.test(entry.name) || entry.name === own) continue;
      if (await isHeld(join(shortPath, entry.name)))
        throw new SettingsError(['CACHE_DISK_DIR is in use by another running server. Give each a folder of its own']);
      await rm(join(directory, entry.name), { force: true });
    }
    await setAsideFor(parts, directory);
    return { close };
  } catch (error) {
    await close();
    if (error instanceof SettingsError) throw error;
    const { code } = error as NodeJS.ErrnoException;
    throw new SettingsError([`CACHE_DISK_DIR must be a folder on a local disk that this user can write to (${code})`]);
  }
}

function isHeld(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(true);
    });
    socket.on('error', ({ code }: NodeJS.ErrnoException) => resolve(code !== 'ECONNREFUSED' && code !== 'ENOENT'));
  });
}
