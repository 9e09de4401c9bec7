// How a process's memory is shared out. bench/memory.ts checks real processes against these sums.
import { getHeapStatistics } from 'node:v8';
import { MiB } from './bytes.ts';

/** Node itself, our code, V8's young generation, and what the allocator loses to them. */
export const RUNTIME_BYTES = 122 * MiB;
/** The allocator needs this much to hold one byte of the cache. */
const RESIDENT_PER_CACHED_BYTE = 1.25;
/** Blocks being fetched and bodies being relayed each get `inFlightBytes`, and leave as much again in garbage. */
const IN_FLIGHT_SHARES = 4;
/** `inFlightBytes` is a quarter of the cache's budget, but at least 8 blocks of the default size and at most 32. */
const MIN_IN_FLIGHT_BYTES = 8 * MiB;
export const FULL_IN_FLIGHT_FROM = 128 * MiB;
/** The part of V8's old generation that our code and the requests in flight need. */
const RESERVED_HEAP_BYTES = 32 * MiB;
/** The old generation's share of a heap that V8 has sized itself. The rest is the young generation. */
const OLD_SHARE_OF_HEAP = 0.8;
/** V8 slows down long before its heap is full, and text outside Latin-1 takes twice what we count. */
const CACHED_SHARE_OF_HEAP = 0.5;

/** The memory for bytes that pass through a process outside its cache, given the cache's budget. */
export function inFlightBytes(cacheBytes: number): number {
  return Math.max(Math.min(cacheBytes, FULL_IN_FLIGHT_FROM) / 4, MIN_IN_FLIGHT_BYTES);
}

/** The part of the budget that a disk takes for the records on their way to it and from it. */
export function diskBufferBytes(cacheBytes: number): number {
  return Math.min(cacheBytes, FULL_IN_FLIGHT_FROM) / 4;
}

/** The part of a lone server's budget in which its workers keep copies of each other's hot objects. */
export function workersCopyBytes(cacheBytes: number, localBytes: number): number {
  return Math.min(localBytes, cacheBytes / 8);
}

/** The most that a process with this budget takes. From 128 MiB on, that is 1.25 times the budget plus 250 MiB. */
export function residentBytes(cacheBytes: number): number {
  return RUNTIME_BYTES + IN_FLIGHT_SHARES * inFlightBytes(cacheBytes) + RESIDENT_PER_CACHED_BYTE * cacheBytes;
}

/** The largest budget, in whole MiB, that keeps a process within `memoryBytes`. Zero if none does. */
export function budgetWithin(memoryBytes: number): number {
  let cacheBytes = Math.floor((memoryBytes - RUNTIME_BYTES) / RESIDENT_PER_CACHED_BYTE / MiB) * MiB;
  while (cacheBytes > 0 && residentBytes(cacheBytes) > memoryBytes) cacheBytes -= MiB;
  return Math.max(0, cacheBytes);
}

/** V8 reports only the limit of both generations, and on Node 24 the young one may be most of that. */
function oldGenerationBytes(): number {
  const options = `${process.env.NODE_OPTIONS ?? ''} ${process.execArgv.join(' ')}`;
  const given = Number([...options.matchAll(/--max[-_]old[-_]space[-_]size[= ](\d+)/g)].at(-1)?.[1]) * MiB;
  const { heap_size_limit: both } = getHeapStatistics();
  return given > 0 ? Math.min(given, both) : both * OLD_SHARE_OF_HEAP;
}

/** What an entry takes on V8's heap, and outside it in buffers. */
export interface Footprint {
  heap: number;
  buffers: number;
}

/**
 * Weighs a cache's entries. V8 kills a process whose heap is full, however much other memory is free. So an entry that
 * is mostly heap, such as a tiny object, is given extra weight, so that a cache full of them still fits in the heap.
 */
export class Scale {
  private readonly perHeapByte: number;

  constructor(cacheBytes: number, heapLimitBytes = oldGenerationBytes()) {
    const heapBytes = Math.max(MiB, heapLimitBytes - RESERVED_HEAP_BYTES) * CACHED_SHARE_OF_HEAP;
    this.perHeapByte = cacheBytes / heapBytes;
  }

  weigh({ heap, buffers }: Footprint): number {
    return Math.max(heap + buffers, Math.ceil(heap * this.perHeapByte));
  }

  isBoundByHeap(footprint: Footprint): boolean {
    return this.weigh(footprint) > footprint.heap + footprint.buffers;
  }
}
