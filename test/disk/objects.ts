import { randomBytes } from 'node:crypto';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { digest, type RawClient } from '../rig/client.ts';
import type { System } from '../rig/system.ts';

export const LITTLE_MEMORY = {
  CACHE_MAX_SIZE_BYTES: '1MiB',
  CACHE_LOCAL_SIZE_BYTES: '0',
  CACHE_BLOCK_SIZE_BYTES: '64KiB',
};

/** About eight times that memory, in objects that are empty, small, of a few blocks, and of several stripes. */
export const SIZES = [0, 1, ...Array(34).fill(60 * KiB), ...Array(10).fill(200 * KiB), 2 * MiB + 1, 2 * MiB];

export type Objects = Map<string, Buffer>;

export async function putObjects({ store, newName }: Pick<System, 'store' | 'newName'>, sizes = SIZES) {
  const objects: Objects = new Map(sizes.map((size) => [newName('secret-name'), randomBytes(size)]));
  for (const [name, body] of objects) await store.direct.put(name, body);
  return objects;
}

/** Checks every byte, and returns each X-Cache. */
export async function readAll(client: RawClient, objects: Objects) {
  const outcomes = [];
  for (const [name, body] of objects) {
    const answer = await client.get(name);
    expect([answer.status, digest(answer.body)], name).toEqual([200, digest(body)]);
    outcomes.push(answer.cache);
  }
  return outcomes;
}

/** The methods of the requests that reached the store meanwhile. */
export async function askedDuring({ store, bucket }: Pick<System, 'store' | 'bucket'>, work: () => Promise<unknown>) {
  const before = store.requests(bucket).length;
  await work();
  return store
    .requests(bucket)
    .slice(before)
    .map(({ method }) => method);
}

export const segmentsOf = (folder: string) =>
  readdirSync(folder).flatMap((name) => (name.endsWith('.segment') ? [join(folder, name)] : []));

export const bytesIn = (folder: string) =>
  segmentsOf(folder).reduce((sum, path) => sum + (statSync(path, { throwIfNoEntry: false })?.size ?? 0), 0);

export const ask = async (system: Pick<System, 'client'>, method: string, route: string, query = {}) =>
  JSON.parse((await system.client.send(method, `_cache/${route}`, { query })).text);
