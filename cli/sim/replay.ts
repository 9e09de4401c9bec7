import { LRUCache } from 'lru-cache';
import { Cache, type CacheClock } from '../../lib/cache/index.ts';
import type { Access } from './accesses.ts';

export interface ReplayLimits {
  maxBytes: number;
  /** These three are Infinity where there is no limit. */
  maxEntries: number;
  maxObjectBytes: number;
  ttlMs: number;
  shards: number;
}

/** Sizes by key. */
interface Store {
  get(key: string): number | undefined;
  set(key: string, size: number): unknown;
  delete(key: string): unknown;
}

/** The trace's own time. Log records are only roughly in order, so it stands still where they go back. */
class TraceClock implements CacheClock {
  private time = 0;
  private origin: number | undefined;
  /** The engine's timer wheel has one timer at a time, and nothing else here sets any. */
  private timer: { at: number; task: () => void } | undefined;

  now(): number {
    return this.time;
  }

  after(ms: number, task: () => void): () => void {
    this.timer = { at: this.time + ms, task };
    return () => {
      this.timer = undefined;
    };
  }

  advanceTo(time: number): void {
    this.origin ??= time;
    this.time = Math.max(this.time, time - this.origin);
    for (let due = this.timer; due && due.at <= this.time; due = this.timer) {
      this.timer = undefined;
      due.task();
    }
  }
}

const POLICIES = {
  's3-fifo'({ maxBytes, maxEntries, ttlMs, shards }: ReplayLimits, clock: CacheClock): Store {
    return new Cache<string, number>({
      maxWeight: maxBytes,
      maxEntries,
      ttlMs,
      shards,
      clock,
      weigh: (_, size) => weightOf(size),
    });
  },
  lru({ maxBytes, maxEntries, ttlMs }: ReplayLimits, clock: CacheClock): Store {
    const cache = new LRUCache<string, { size: number; expiresAt: number }>({ maxSize: maxBytes });
    return {
      get(key): number | undefined {
        const entry = cache.get(key);
        return entry && entry.expiresAt > clock.now() ? entry.size : undefined;
      },
      set(key, size): void {
        cache.set(key, { size, expiresAt: clock.now() + ttlMs }, { size: weightOf(size) });
        if (cache.size > maxEntries) cache.pop();
      },
      delete: (key): boolean => cache.delete(key),
    };
  },
};

/** An empty object still takes a byte, or a trace of them would fill the memory. */
function weightOf(size: number): number {
  return Math.max(1, size);
}

/** One cache that accesses are played into, and its score. */
export class Replay {
  hits = 0;
  misses = 0;
  hitBytes = 0;
  missBytes = 0;
  private readonly clock = new TraceClock();
  private readonly store: Store;
  private readonly maxObjectBytes: number;

  constructor(policy: keyof typeof POLICIES, limits: ReplayLimits) {
    this.store = POLICIES[policy](limits, this.clock);
    this.maxObjectBytes = limits.maxObjectBytes;
  }

  play({ kind, key, size, bytesRead, time }: Access): void {
    if (time !== undefined) this.clock.advanceTo(time);
    if (kind === 'write') this.store.delete(key);
    if (kind !== 'read') return;
    // Another size means that the object has changed.
    if (this.store.get(key) === size) {
      this.hits++;
      this.hitBytes += bytesRead;
      return;
    }
    this.misses++;
    this.missBytes += bytesRead;
    if (size <= this.maxObjectBytes) this.store.set(key, size);
    else this.store.delete(key);
  }
}
