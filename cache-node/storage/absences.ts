import type { Clock } from '../../lib/async/clock.ts';
import { Cache } from '../../lib/cache/index.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Rules } from '../rules.ts';
import type { HeadFetch } from './head-entry.ts';

interface Absence {
  found: HeadFetch;
  fetchedAt: number;
}

const SHARE_OF_MEMORY = 0.02;

/** Remembered 404s. They have their own slice of the budget, so that a flood of them cannot flush real entries. */
export class Absences {
  /** Undefined while CACHE_NEGATIVE_TTL_SECONDS is 0. */
  cache: Cache<string, Absence> | undefined;

  constructor(
    private readonly settings: Pick<Settings, 'CACHE_MAX_SIZE_BYTES' | 'CACHE_NEGATIVE_TTL_SECONDS'>,
    private readonly rules: Rules,
    private readonly weigh: (name: string, found: HeadFetch) => number,
    private readonly clock: Clock,
  ) {
    this.reload();
  }

  get sizeBytes(): number {
    return this.cache?.weight ?? 0;
  }

  get maxBytes(): number {
    return this.cache?.limits.maxWeight ?? 0;
  }

  /** The TTL may have been shortened since the 404 was fetched. */
  get(name: string): HeadFetch | undefined {
    const absence = this.cache?.get(name);
    return absence && this.clock.now() < absence.fetchedAt + this.ttlMsOf(name) ? absence.found : undefined;
  }

  add(name: string, found: HeadFetch): void {
    this.cache?.set(name, { found, fetchedAt: this.clock.now() });
  }

  reload(): void {
    if (this.settings.CACHE_NEGATIVE_TTL_SECONDS === 0) {
      this.cache?.close();
      this.cache = undefined;
      return;
    }
    const maxWeight = Math.ceil(this.settings.CACHE_MAX_SIZE_BYTES * SHARE_OF_MEMORY);
    this.cache ??= new Cache({
      maxWeight,
      weigh: (name, { found }) => this.weigh(name, found),
      expiry: { onCreate: (name) => this.ttlMsOf(name) },
      clock: this.clock,
    });
    this.cache.resize({ maxWeight });
  }

  private ttlMsOf(name: string): number {
    return Math.min(this.settings.CACHE_NEGATIVE_TTL_SECONDS * 1000, this.rules.for(name).ttlMs);
  }
}
