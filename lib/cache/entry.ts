import type { Timer } from './expiry.ts';
import type { Queue } from './queue.ts';

/** What the cache spends on an entry besides its key and value: the entry, its timer, its index slot and ghosts. */
export const ENTRY_OVERHEAD_BYTES = 320;

export interface Entry<K, V> {
  readonly key: K;
  readonly value: V;
  readonly weight: number;
  /** 1 if the entry counts against the entry limit. */
  readonly count: 0 | 1;
  /** Reads that the eviction policy has not yet given credit for. */
  hits: number;
  queue: Queue<K, V> | undefined;
  older: Entry<K, V> | undefined;
  newer: Entry<K, V> | undefined;
  timer: Timer<K, V> | undefined;
  /** How many of the cache's purges the entry is known to have outlived. */
  purgesSeen: number;
}
