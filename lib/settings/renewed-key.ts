import { systemClock, within } from '../async/clock.ts';
import type { Credentials } from '../s3/auth/sigv4.ts';

type Key = Credentials & { expiration?: Date | undefined };

const RENEW_BEFORE_MS = 5 * 60_000;
/** How long a request waits for a new key, if there is an old one to try. */
const PATIENCE_MS = 2000;
/** Between searches that follow one another. A search may start a program, or cost a request to STS. */
const PAUSES_MS = [0, 250, 500, 1000, 2000, 4000, 8000, 15_000, 30_000];
/** After this long with no search, the pauses begin anew. */
const CALM_MS = 60_000;

/**
 * The cache's key for a store, from a source that may change it. The source is asked again before the key expires,
 * every `periodMs` if it never does, and when the store refuses it. While the source fails, the last key stays in use.
 * All times are by the wall clock, which keeps running while a Lambda is frozen.
 */
export class RenewedKey {
  private key: Key | undefined;
  private failure: unknown;
  private renewAt = 0;
  private trustedUntil = 0;
  private search: Promise<void> | undefined;
  private searchedAt = -Infinity;
  private searchesInARow = 0;

  constructor(
    private readonly source: () => Promise<Key>,
    private readonly periodMs: number,
    private readonly onFailedRenewal: (error: unknown) => void,
  ) {}

  readonly get = async (refused?: Credentials): Promise<Credentials> => {
    const now = Date.now();
    const isRefused = refused !== undefined && refused === this.key;
    const pauseMs = PAUSES_MS[Math.min(this.searchesInARow, PAUSES_MS.length - 1)] as number;
    // Also true if the clock has been set back.
    const hasPaused = Math.abs(now - this.searchedAt) >= pauseMs;
    if ((isRefused || now >= this.renewAt) && hasPaused) this.search ??= this.renew(now);
    if (!this.key) await this.search;
    else if (this.search && (isRefused || now >= this.trustedUntil))
      await within(systemClock, PATIENCE_MS, this.search);
    return this.key ?? Promise.reject(this.failure);
  };

  private async renew(began: number): Promise<void> {
    this.searchesInARow = began - this.searchedAt > CALM_MS ? 0 : this.searchesInARow + 1;
    try {
      this.key = await this.source();
      const expiresAt = this.key.expiration?.getTime();
      this.trustedUntil = expiresAt ?? began + this.periodMs;
      this.renewAt = this.trustedUntil - (expiresAt === undefined ? 0 : RENEW_BEFORE_MS);
    } catch (error) {
      this.failure = error;
      if (this.key) this.onFailedRenewal(error);
    }
    this.searchedAt = Date.now();
    this.search = undefined;
  }
}
