// The store behind its relay, and what has come from it.
import { setTimeout } from 'node:timers/promises';
import { MiB } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import { startScript } from '../rig/processes.ts';
import { check, send } from '../rig/requests.ts';

const ROUND_TRIP_MS = 30;
const BYTES_PER_SECOND = 80e6;
/** Linux's largest by default. It is well above what one round trip holds, so the rate is the limit. */
const WINDOW_BYTES = 6 * MiB;
/** Longer than a request takes on a new connection. */
const QUIET_MS = 150;

export interface Traffic {
  bytes: number;
  objectReads: number;
}

export interface DistantStore {
  url: string;
  /** The totals, once nothing more is coming, so that what a cache fetches after its last answer counts too. */
  traffic(): Promise<Traffic>;
}

export async function startDistantStore(): Promise<DistantStore> {
  const store = await startScript('../first-read/store');
  const [storePort, counterPort] = [Number(new URL(store.url).port), await freePort()];
  const { url } = await startScript('distance', storePort, ROUND_TRIP_MS, WINDOW_BYTES, BYTES_PER_SECOND, counterPort);
  const bytesSoFar = (): Promise<number> => numberAt(`http://127.0.0.1:${counterPort}`, '/');

  async function traffic(): Promise<Traffic> {
    let [earlier, bytes] = [-1, await bytesSoFar()];
    for (let waits = 0; bytes !== earlier; waits++) {
      check(waits < 200, 'the cache to stop fetching');
      await setTimeout(QUIET_MS);
      [earlier, bytes] = [bytes, await bytesSoFar()];
    }
    return { bytes, objectReads: await numberAt(store.url, '/object-reads') };
  }
  return { url, traffic };
}

async function numberAt(url: string, path: string): Promise<number> {
  return Number((await send(url, path, { keepBody: true })).body);
}
