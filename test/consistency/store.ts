// The in-memory S3 and the roster's file, as a process reaches them over the simulated network.
import { Cancellation, Cancelled, either, orCancelled, type Signal } from '../../lib/async/cancellation.ts';
import { sleep } from '../../lib/async/clock.ts';
import { type RosterFile, RosterUnavailable, type RosterVersion } from '../../lib/fleet/roster-keeper.ts';
import { collect, KiB, NO_BYTES } from '../../lib/memory/bytes.ts';
import { errorResponse, S3Error } from '../../lib/s3/errors.ts';
import { type Upstream, UpstreamError } from '../../lib/s3/upstream/upstream.ts';
import type { Call } from '../../sandbox/s3/call.ts';
import { type Change, MemoryS3 } from '../../sandbox/s3/memory-s3.ts';
import { respond } from '../../sandbox/s3/server.ts';
import { LEASE_MS, type Network, Process } from './network.ts';

export const BUCKET = 'bucket';
export const STORE_TIMEOUT_MS = 2 * LEASE_MS;
const CHUNK_BYTES = 160 * KiB;

/** A `dead-pool` resets only pooled connections. A reset or an `error` comes before the work or after it. */
export const AILMENTS = ['slow', 'reset', 'reset-in-body', 'throttle', 'error', 'dead-pool'] as const;
type Ailment = (typeof AILMENTS)[number];
type Part = 'objects' | 'roster';

export class Store {
  /** What is wrong with the store, and for what share of the requests. */
  readonly sickness: Partial<Record<Part, { ailment: Ailment; share: number } | undefined>> = {};
  roster: RosterVersion | undefined;
  /** The sender of each request for the roster. */
  readonly rosterRequests: string[] = [];
  /** These two are told at the moment that the store carries a write out. */
  onStored: (key: string, call: Call) => void = () => {};
  onRoster: () => void = () => {};
  private rosterWrites = 0;
  private readonly s3 = new MemoryS3([BUCKET]);
  private readonly process: Process;
  private readonly network: Network;

  constructor(network: Network) {
    this.network = network;
    this.process = new Process('store', network);
  }

  /** At once, and past the cache. */
  execute(call: Partial<Call>) {
    const whole = { method: 'GET', bucket: BUCKET, key: '', params: [], headers: {}, body: NO_BYTES, ...call };
    const changes: Change[] = [];
    const response = respond(this.s3, whole, changes);
    for (const { key } of changes) this.onStored(key, whole);
    return response;
  }

  setRoster(text: string | undefined) {
    this.roster = text === undefined ? undefined : { text, etag: text, modifiedAt: ++this.rosterWrites };
    this.onRoster();
  }

  /** In place of HttpUpstream. */
  upstreamOf(client: Process): Upstream {
    return {
      send: async ({ method, bucket, key, params, headers, body: given = NO_BYTES, signal, onNewConnection }) => {
        const body = Buffer.isBuffer(given) ? given : await collect(given, Infinity, Error);
        let ailment = this.ailmentOf('objects');
        if (ailment === 'dead-pool' && onNewConnection) ailment = undefined;
        const work = () => this.execute({ method, bucket, key, params, headers, body });
        const answer = await this.ask(client, ailment, STORE_TIMEOUT_MS, work, signal);
        const failure = ailment === 'throttle' ? 'SlowDown' : 'InternalError';
        const response = answer?.value ?? errorResponse(new S3Error(failure, 'Try again.'), method);
        const discarded = new Cancellation();
        const bytes = (response.body as Buffer | undefined) ?? NO_BYTES;
        const chunks = this.chunksOf(bytes, client, ailment === 'reset-in-body', either(discarded, signal));
        return { ...response, body: chunks, discard: () => discarded.cancel() };
      },
    };
  }

  rosterFileOf(client: Process): RosterFile {
    const ask = async <T>(timeoutMs: number, work: () => T) => {
      this.rosterRequests.push(client.name);
      const ailment = this.ailmentOf('roster');
      const answer = await this.ask(client, ailment, timeoutMs, work).catch(() => undefined);
      if (!answer || ailment === 'reset-in-body') throw new RosterUnavailable('The store gave no answer');
      return answer.value;
    };
    return {
      read: (timeoutMs) => ask(timeoutMs, () => this.roster),
      write: (text, etag, timeoutMs) =>
        ask(timeoutMs, () => {
          if (etag !== this.roster?.etag) return false;
          this.setRoster(text);
          return true;
        }),
    };
  }

  private ailmentOf(part: Part) {
    const sickness = this.sickness[part];
    if (sickness && this.network.chance(sickness.share)) return sickness.ailment;
    return this.network.chance(this.network.faults.resets) ? 'reset' : undefined;
  }

  /** Undefined if the store answers with a failure. The work may be done long after the client has given up. */
  private ask<T>(client: Process, ailment: Ailment | undefined, timeoutMs: number, work: () => T, signal?: Signal) {
    const { network, process: store } = this;
    if (signal?.cancelled) return Promise.reject(new Cancelled());
    const answer = new Promise<{ value: T } | undefined>((resolve, reject) => {
      const stopTimeout = client.after(timeoutMs, () => reject(new UpstreamError('timeout', true)));
      if (!client.alive || network.isCut(client, store)) return;
      const isReset = ailment === 'reset' || ailment === 'dead-pool';
      const fails = isReset || ailment === 'error' || ailment === 'throttle';
      const lagMs = () =>
        ailment === 'slow' ? 1.5 * LEASE_MS : network.chance(network.faults.lags) ? network.random(LEASE_MS / 2) : 0;
      const delay = () => network.delay() + network.random(lagMs());
      network.clock.after(delay(), () => {
        const done = !fails || (ailment !== 'throttle' && network.chance(0.5)) ? { value: work() } : undefined;
        if (network.isCut(store, client)) return;
        client.after(delay(), () => {
          stopTimeout();
          if (isReset) reject(new UpstreamError('reset', true, ailment === 'dead-pool'));
          else resolve(fails ? undefined : done);
        });
      });
    });
    return orCancelled(answer, signal);
  }

  private async *chunksOf(whole: Buffer, client: Process, isReset: boolean, signal: Signal) {
    const bytes = isReset ? whole.subarray(0, this.network.random(whole.length)) : whole;
    for (let start = 0; start < bytes.length; start += CHUNK_BYTES) {
      if (start > 0) await orCancelled(sleep(client, this.network.delay()), signal);
      if (signal.cancelled) throw new Cancelled();
      yield bytes.subarray(start, start + CHUNK_BYTES);
    }
    if (bytes.length < whole.length) throw new UpstreamError('reset', true);
  }
}
