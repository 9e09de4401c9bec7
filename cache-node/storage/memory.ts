import { Cache, ENTRY_OVERHEAD_BYTES, type Loaded, type LoadTicket } from '../../lib/cache/index.ts';
import type { Context } from '../../lib/context.ts';
import { isBlockKey, nameInKey } from '../../lib/fleet/layout.ts';
import type { Head, Refusal, StoreError } from '../../lib/fleet/peer.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Rules } from '../rules.ts';

export interface HeadEntry {
  kind: 'head';
  head: Head;
  /** The whole of a small object, unless only its head was asked for. */
  body: Buffer | undefined;
  /** A head taken from a partial answer lacks the checksums, if the object has any. */
  hasChecksums: boolean;
  /** The place of its fetch among this node's fetches. */
  sequence: number;
  fetchedAt: number;
  lastReadAt: number;
  reads: number;
}

/** Only a head is kept. The others reach those who shared the fetch. */
export type HeadFetch = HeadEntry | ((StoreError | Refusal) & { sequence: number });

type Stored = HeadFetch | { kind: 'block'; data: Buffer };

export type MemorySettings = Pick<
  Settings,
  'CACHE_MAX_SIZE_BYTES' | 'CACHE_MAX_ENTRIES' | 'CACHE_SHARDS' | 'CACHE_TTI_SECONDS' | 'CACHE_NEGATIVE_TTL_SECONDS'
>;

// What V8 spends on the objects around the text and the bytes. bench/memory.ts holds the sum to the process's size.
const HEAD_OVERHEAD_BYTES = 500;
const HEADER_OVERHEAD_BYTES = 32;
const BUFFER_OVERHEAD_BYTES = 300;

/** Missing keys have their own slice of the budget, so that a flood of them cannot flush real entries. */
const ABSENT_SHARE = 0.02;

/** A node's memory: heads and blocks under one budget, and what it takes to drop one object's without a scan. */
export class Memory {
  private readonly cache: Cache<string, Stored>;
  private readonly absent: Cache<string, HeadFetch> | undefined;
  /** For each object, the keys of its blocks and older versions, stored or loading. Its current head needs none. */
  private readonly index = new Map<string, Set<string>>();
  private readonly absentBytes: number;

  constructor(settings: MemorySettings, rules: Rules, { clock, metrics }: Pick<Context, 'clock' | 'metrics'>) {
    const negativeTtlMs = settings.CACHE_NEGATIVE_TTL_SECONDS * 1000;
    const lifetime = (key: string): number => rules.ttlMs(nameInKey(key));
    const expiry = { onCreate: lifetime, onUpdate: lifetime };
    this.absentBytes = negativeTtlMs > 0 ? Math.ceil(settings.CACHE_MAX_SIZE_BYTES * ABSENT_SHARE) : 0;
    if (negativeTtlMs > 0)
      this.absent = new Cache<string, HeadFetch>({
        maxWeight: this.absentBytes,
        weigh,
        ttlMs: negativeTtlMs,
        expiry,
        clock,
      });
    this.cache = new Cache<string, Stored>({
      maxWeight: Math.max(1, settings.CACHE_MAX_SIZE_BYTES - this.absentBytes),
      maxEntries: settings.CACHE_MAX_ENTRIES,
      shards: settings.CACHE_SHARDS,
      ttiMs: settings.CACHE_TTI_SECONDS * 1000 || undefined,
      expiry,
      clock,
      weigh,
      counts: (_, value) => value.kind === 'head',
      admit: (_, value) => value.kind === 'head' || value.kind === 'block',
      onRemove: (key, _, cause) => {
        metrics.count('cache.eviction', 1, cause);
        this.unindex(key);
      },
    });
  }

  get sizeBytes(): number {
    return this.cache.weight + (this.absent?.weight ?? 0);
  }

  get objectCount(): number {
    return this.cache.count;
  }

  resize(maxBytes: number): void {
    this.cache.resize({ maxWeight: Math.max(1, maxBytes - this.absentBytes) });
  }

  /** The stored head if it `suits`, or else the outcome of a fetch that concurrent callers share. */
  async head(
    key: string,
    suits: (found: HeadFetch) => boolean,
    fetch: (unsuitable: HeadEntry | undefined) => Promise<HeadFetch>,
  ): Promise<Loaded<HeadFetch>> {
    const absence = this.absent?.get(key);
    if (absence && suits(absence)) return { value: absence, fresh: false };

    let unsuitable: HeadEntry | undefined;
    const reloadIf = (found: Stored): boolean => {
      if (found.kind === 'block' || suits(found)) return false;
      if (found.kind === 'head') unsuitable = found;
      return true;
    };
    const load = async (ticket: LoadTicket): Promise<HeadFetch> => {
      this.absent?.delete(key);
      this.addToIndex(key);
      const found = await fetch(unsuitable);
      if (!ticket.voided && key === nameInKey(key) && isNoSuchKey(found)) this.absent?.set(key, found);
      return found;
    };
    const loaded = await this.cache.getOrLoad(key, load, { reloadIf });
    if (loaded.fresh) this.unindex(key);
    return loaded as Loaded<HeadFetch>;
  }

  peekHead(key: string): HeadEntry | undefined {
    const found = this.cache.peek(key);
    return found?.kind === 'head' ? found : undefined;
  }

  *heads(): Generator<[name: string, entry: HeadEntry]> {
    for (const [key, value] of this.cache.entries()) if (value.kind === 'head') yield [nameInKey(key), value];
  }

  block(key: string): Buffer | undefined {
    const found = this.cache.get(key);
    return found?.kind === 'block' ? found.data : undefined;
  }

  hasBlock(key: string): boolean {
    return this.cache.has(key);
  }

  putBlock(key: string, data: Buffer): void {
    if (this.cache.set(key, { kind: 'block', data })) this.addToIndex(key);
  }

  /** Drops an object's heads and blocks, and voids the fetches of its heads. Says whether anything was stored. */
  drop(name: string): boolean {
    this.absent?.delete(name);
    const keys = [name, ...(this.index.get(name) ?? [])];
    this.index.delete(name);
    return keys.filter((key) => this.cache.delete(key)).length > 0;
  }

  dropHeadIfStamped(key: string, stamp: string): void {
    this.cache.compute(key, (found) => (found?.kind === 'head' && found.head.stamp === stamp ? 'remove' : 'leave'));
  }

  /** Like `drop` for every object that matches, in force at once and swept in slices. */
  dropWhere(matches: (name: string) => boolean, blocks: 'keep blocks' | 'drop blocks'): void {
    this.absent?.deleteWhere(matches);
    this.cache.deleteWhere((key) => (blocks === 'drop blocks' || !isBlockKey(key)) && matches(nameInKey(key)));
  }

  close(): void {
    this.cache.close();
    this.absent?.close();
  }

  private addToIndex(key: string): void {
    const name = nameInKey(key);
    if (name !== key && !this.index.get(name)?.add(key)) this.index.set(name, new Set([key]));
  }

  private unindex(key: string): void {
    const name = nameInKey(key);
    const keys = name === key ? undefined : this.index.get(name);
    if (!keys || this.cache.has(key) || this.cache.loading(key)) return;
    keys.delete(key);
    if (keys.size === 0) this.index.delete(name);
  }
}

/** The answer to a HEAD has no document to tell a missing key from a missing bucket. Making the bucket purges it. */
function isNoSuchKey(found: HeadFetch): boolean {
  return found.kind === 'store-error' && found.status === 404 && (found.body?.includes('<Code>NoSuchKey<') ?? true);
}

function weigh(key: string, value: Stored): number {
  const entry = ENTRY_OVERHEAD_BYTES + key.length;
  if (value.kind === 'refusal') return entry;
  if (value.kind === 'block') return entry + BUFFER_OVERHEAD_BYTES + value.data.length;
  const headers = Object.entries(
    value.kind === 'head' ? { ...value.head.headers, ...value.head.checksums } : value.headers,
  );
  const headerBytes = headers.reduce((sum, [name, text]) => sum + HEADER_OVERHEAD_BYTES + name.length + text.length, 0);
  return entry + HEAD_OVERHEAD_BYTES + headerBytes + (value.body ? BUFFER_OVERHEAD_BYTES + value.body.length : 0);
}
