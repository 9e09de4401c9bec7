import { type Signal, throwIfCancelled } from '../lib/async/cancellation.ts';
import type { Clock } from '../lib/async/clock.ts';
import type { HttpResponse } from '../lib/http/message.ts';
import { whenSent } from '../lib/http/when-sent.ts';
import { ByteBudget } from '../lib/memory/byte-budget.ts';
import { KiB } from '../lib/memory/bytes.ts';
import { inFlightBytes } from '../lib/memory/plan.ts';
import { slowDown } from '../lib/s3/errors.ts';
import type { Settings } from '../lib/settings/settings.ts';

/** The memory in one stream's buffers while its client is not reading. */
const STREAM_BYTES = 256 * KiB;
/** With the default settings, 384 streams are open at once and the other requests wait their turn. */
const BYTES_PER_CACHED_BYTE = 1 / 16;
const DEFAULT_MAX_REQUESTS = 1024;
/** Below the minute after which most clients give up. */
const PATIENCE_MS = 30_000;

/** Bounds the memory of the bodies that pass between clients and the store without being cached. */
export class RelayBudget extends ByteBudget {
  static of(settings: Pick<Settings, 'CACHE_MAX_SIZE_BYTES' | 'MAX_REQUESTS'>, clock: Clock): RelayBudget {
    const scale = Math.max(1, settings.MAX_REQUESTS / DEFAULT_MAX_REQUESTS);
    const cacheBytes = settings.CACHE_MAX_SIZE_BYTES;
    return new RelayBudget((inFlightBytes(cacheBytes) + cacheBytes * BYTES_PER_CACHED_BYTE) * scale, clock);
  }

  get maxStreams(): number {
    return this.capacity / STREAM_BYTES;
  }

  /** Throws SlowDown if the bytes do not come free in time. */
  async reserve(bytes: number, signal?: Signal): Promise<void> {
    if (await this.take(bytes, PATIENCE_MS, signal)) return;
    throwIfCancelled(signal);
    throw slowDown();
  }

  /** For the rest of a response that has begun. It cannot wait, so it may exceed the budget. */
  async finish(send: () => Promise<void>): Promise<void> {
    this.charge(STREAM_BYTES);
    await send().finally(() => this.giveBack(STREAM_BYTES));
  }

  /** Reserves memory for a read that bypasses the cache, until its body has been sent. */
  async stream(forward: () => Promise<HttpResponse>, signal?: Signal): Promise<HttpResponse> {
    await this.reserve(STREAM_BYTES, signal);
    const giveBack = (): void => this.giveBack(STREAM_BYTES);
    try {
      return whenSent(await forward(), giveBack);
    } catch (error) {
      giveBack();
      throw error;
    }
  }
}
