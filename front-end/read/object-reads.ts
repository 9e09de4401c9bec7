import type { Signal } from '../../lib/async/cancellation.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import type { HttpResponse } from '../../lib/http/message.ts';
import { whenSent } from '../../lib/http/when-sent.ts';
import { slowDown } from '../../lib/s3/errors.ts';
import type { CacheableNames } from '../../lib/s3/spellings.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { Bypass, type BypassReason } from '../outcome.ts';
import type { RelayBudget } from '../relay-budget.ts';
import type { Slots } from '../slots.ts';
import { dryRun } from './dry-run.ts';
import type { ObjectRead } from './object-read.ts';
import type { Reader } from './reader.ts';
import { StaleIfError } from './stale-if-error.ts';

/** A read, and the way to send it straight to the store. */
export interface ReadCall {
  name: string;
  signal: Signal | undefined;
  forward(reason: BypassReason, signal: Signal | undefined): Promise<HttpResponse>;
}

export interface ObjectReadsParts {
  reader: Reader;
  slots: Slots;
  relayBudget: RelayBudget;
  view: FleetView;
  cacheableNames: CacheableNames;
}

/** Decides what answers an object read: the cache, the store or, while the store fails, a stale copy. */
export class ObjectReads {
  private readonly staleIfError: StaleIfError | undefined;
  private readonly parts: ObjectReadsParts;
  private readonly settings: Settings;
  private readonly context: Context;

  constructor(parts: ObjectReadsParts, settings: Settings, context: Context) {
    this.parts = parts;
    this.settings = settings;
    this.context = context;
    if (settings.CACHE_STALE_IF_ERROR_SECONDS > 0 && !settings.CACHE_DRYRUN)
      this.staleIfError = new StaleIfError(context.clock);
  }

  answer(call: ReadCall, read: ObjectRead | Bypass): Promise<HttpResponse> {
    const { slots } = this.parts;
    if (read instanceof Bypass) return slots.hold(() => this.bypass(call, read.reason));
    if (!this.settings.CACHE_ENABLED) return slots.hold(() => this.bypass(call, 'disabled'));
    if (!this.parts.cacheableNames.has(read.name)) return slots.hold(() => this.bypassOddName(call));
    // A client that says no-cache must never get a stale copy.
    const staleIfError = read.refresh ? undefined : this.staleIfError;
    if (slots.isFull && !this.settings.CACHE_DRYRUN) {
      return this.cachedOnly(call, read, staleIfError?.isFailing ?? false).then(
        (hit) => hit ?? Promise.reject(slowDown()),
      );
    }
    if (!staleIfError) return slots.hold(() => this.attempt(call, read));
    return staleIfError.read(
      (isProbe) => slots.hold(() => this.attempt(isProbe ? { ...call, signal: undefined } : call, read)),
      () => this.cachedOnly(call, read, true),
    );
  }

  private async attempt(call: ReadCall, read: ObjectRead): Promise<HttpResponse> {
    const { reader } = this.parts;
    const answer = await reader.read(read, { signal: call.signal, cachedOnly: false, lastKnown: false });
    if (answer instanceof Bypass) return this.bypass(call, answer.reason);
    if (!this.settings.CACHE_DRYRUN) return answer;
    return dryRun(read, answer, () => this.bypass(call, 'dry-run'), reader, this.context);
  }

  private async cachedOnly(
    { signal }: ReadCall,
    read: ObjectRead,
    lastKnown: boolean,
  ): Promise<HttpResponse | undefined> {
    const answer = await this.parts.reader.read(read, { signal, cachedOnly: true, lastKnown });
    return answer instanceof Bypass ? undefined : answer;
  }

  private async bypassOddName(call: ReadCall): Promise<HttpResponse> {
    const response = await this.bypass(call, 'request');
    this.parts.cacheableNames.learnFrom(response.headers);
    return response;
  }

  /** A node counts bypasses for `stats`, because a front end may be one of many, or a Lambda that never runs again. */
  private async bypass({ name, signal, forward }: ReadCall, reason: BypassReason): Promise<HttpResponse> {
    const node = this.parts.view.accountantFor(name, reason === 'unreachable');
    const response = await this.parts.relayBudget.stream(() => {
      this.context.metrics.count('cache.bypass', 1, reason);
      node?.tally({ bypasses: { [reason]: 1 } });
      return forward(reason, signal);
    }, signal);
    return whenSent(response, ({ bytes }) => node?.tally({ bytesFromStore: bytes }));
  }
}
