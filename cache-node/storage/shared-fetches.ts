import { Cancelled, SharedInterest, type Signal, throwIfCancelled } from '../../lib/async/cancellation.ts';
import { nameInKey } from '../../lib/blocks/layout.ts';
import type { Cache, LoadTicket } from '../../lib/cache/index.ts';
import { PrefixTree } from '../../lib/cache/prefix-tree.ts';
import { MAX_VARIANTS } from './head-entry.ts';

/**
 * The fetches that fill a cache. Concurrent callers share one, and it continues while any of them waits. This also
 * tracks the cache keys of each object, stored or loading, so that a write can drop them without a scan. An object
 * that has too many loses its oldest.
 */
export class SharedFetches<Value> {
  private readonly interests = new Map<string, SharedInterest>();
  /** Leaves out the cache key that is just the object's name. */
  private readonly keysByName = new PrefixTree<Set<string>>();

  /** The cache's `onRemove` must call `untrack`. */
  constructor(private readonly cache: Cache<string, Value>) {}

  get running(): number {
    return this.interests.size;
  }

  keysOf(name: string): Iterable<string> {
    return this.keysByName.get(name) ?? [];
  }

  /** The cache keys of each name that `text` starts with, shortest name first. */
  keysAbove(text: string): ReadonlySet<string>[] {
    return this.keysByName.above(text);
  }

  hasAnyUnder(prefix: string): boolean {
    return this.keysByName.hasAnyUnder(prefix);
  }

  async share(
    key: string,
    suits: (found: Value) => boolean,
    fetch: (ticket: LoadTicket, signal: Signal) => Promise<Value>,
    signal: Signal | undefined,
  ): Promise<Value> {
    for (;;) {
      throwIfCancelled(signal);
      const known = this.interests.get(key);
      const interest = known && !known.cancelled ? known : new SharedInterest();
      this.interests.set(key, interest);
      const load = (ticket: LoadTicket): Promise<Value> => {
        this.track(key);
        return fetch(ticket, interest);
      };
      // A cancelled caller accepts any result, so that nothing more is fetched for it.
      const reloadIf = (found: Value): boolean => !signal?.cancelled && !suits(found);
      const loading = this.cache.getOrLoad(key, load, { reloadIf, keepWhileLoading: true });
      try {
        return (
          await interest.wait(
            loading.finally(() => this.untrack(key)),
            signal,
          )
        ).value as Value;
      } catch (error) {
        // After Cancelled, loop: either this caller has gone, or it joined a fetch just as the others gave it up.
        if (!(error instanceof Cancelled)) throw error;
      } finally {
        if (interest.waiting === 0 && this.interests.get(key) === interest) this.interests.delete(key);
      }
    }
  }

  track(key: string): void {
    const name = nameInKey(key);
    if (name === key) return;
    const keys = this.keysByName.get(name)?.add(key);
    if (!keys) this.keysByName.set(name, new Set([key]));
    else if (keys.size > MAX_VARIANTS) {
      const oldest = keys.values().next().value as string;
      this.cache.delete(oldest);
      keys.delete(oldest);
    }
  }

  /** Forgets a cache key, unless the cache still has it or is loading it. */
  untrack(key: string): void {
    const name = nameInKey(key);
    const keys = name === key ? undefined : this.keysByName.get(name);
    if (!keys || this.cache.has(key) || this.cache.loading(key)) return;
    keys.delete(key);
    if (keys.size === 0) this.keysByName.delete(name);
  }
}
