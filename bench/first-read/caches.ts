// The shapes of cache, in the state of one that has been running for a while.
import { MiB } from '../../lib/memory/bytes.ts';
import { type Server, startCache } from '../rig/processes.ts';
import { inParallel, type Sending, send } from '../rig/requests.ts';
import { inRanges, scattered, whole } from './clients.ts';
import { FOLDERS, keyOf } from './objects.ts';

export interface Shape {
  nodes: number;
  isLambda?: true;
}

export const SHAPES: Record<string, Shape> = {
  alone: { nodes: 0 },
  fleet: { nodes: 3 },
  lambda: { nodes: 3, isLambda: true },
};

const WARM_UP_BUCKET = 'warm-up';
const CONNECTIONS = 32;

export async function startWarmCache(store: string, { nodes, isLambda }: Shape): Promise<Server> {
  const cache = await startCache(store, nodes, {}, '.', isLambda ? ['--function-url', 'stream'] : []);
  const { medium, modest, many } = FOLDERS;
  // These readers leave nothing unread that a cache might guess at, so they give it no reason to stop guessing.
  const readers = [whole(medium), inRanges(modest, MiB / 4), scattered(2, 1000)];
  await Promise.all(readers.map((reader) => reader({ url: cache.url, bucket: WARM_UP_BUCKET })));
  for (let pass = 0; pass < 2; pass++) await exercise(cache, many.count);
  return cache;
}

/** Idle connections to the store are closed within seconds, so this comes just before each run. */
export function openConnections(cache: Server): Promise<void> {
  return exercise(cache, CONNECTIONS);
}

/** Misses and writes, because in a fleet they reach the store from different processes. It leaves the cache empty. */
async function exercise(cache: Server, count: number): Promise<void> {
  const { url } = cache;
  await inParallel(count, CONNECTIONS, async (i) => {
    const path = `/${WARM_UP_BUCKET}/${keyOf(FOLDERS.many, i)}`;
    await succeed(url, path);
    if (i % 4 === 0) await succeed(url, `${path}-written`, { method: 'PUT', body: Buffer.from('warm') });
  });
  await purge(cache, WARM_UP_BUCKET);
}

export function purge({ url }: Server, bucket: string): Promise<void> {
  return succeed(url, '/_cache/purge', { method: 'POST', query: `prefix=${bucket}%2F` });
}

async function succeed(url: string, path: string, sending: Sending = {}): Promise<void> {
  const { status, body } = await send(url, path, { ...sending, keepBody: true });
  if (status !== 200) throw new Error(`${sending.method ?? 'GET'} ${path}: ${status} ${body}`);
}
