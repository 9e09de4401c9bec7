import { backoffMs } from '../../async/backoff.ts';
import { Cancellation, either, orCancelled } from '../../async/cancellation.ts';
import { sleep } from '../../async/clock.ts';
import type { Instruments } from '../../telemetry/instruments.ts';
import { HedgeDelay } from './hedge-delay.ts';
import { isOutage, type Upstream, UpstreamError, type UpstreamRequest, type UpstreamResponse } from './upstream.ts';

/** A hedge or a resumption costs one token. So they add a tenth to the requests, plus a few each second. */
const TOKENS = { perRequest: 0.1, perSecond: 2, max: 20 };
const CONDITION = /(^|-)if-|^x-amz-write-offset-bytes$/;

/**
 * Decides every retry of a request to one store. There are three kinds:
 *
 * - A request that met a dead pooled connection is sent once more, on a new one.
 * - A read that is slow is sent a second time (hedged), and the first answer wins.
 * - A read that finishes a response is resumed by its caller, with backoff, and only within the budget.
 *
 * Every other error or timeout is passed on. Clients have retries of their own, and ours would multiply them.
 */
export class Retries implements Upstream {
  private tokens = TOKENS.max;
  private hedgeTokens = 0;
  private refilledAt: number;
  private readonly hedgeDelay = new HedgeDelay();

  constructor(
    private readonly upstream: Upstream,
    private readonly hedgeRatio: number,
    private readonly instruments: Pick<Instruments, 'clock' | 'metrics'>,
  ) {
    this.refilledAt = instruments.clock.now();
  }

  async send(request: UpstreamRequest): Promise<UpstreamResponse> {
    if (!request.resumesAfter) this.tokens = Math.min(TOKENS.max, this.tokens + TOKENS.perRequest);
    if (!isRead(request) || request.body) return this.onLiveConnection(request);
    const { resumesAfter: failures } = request;
    if (failures === undefined) return this.hedged(request);
    if (failures > 0) await orCancelled(sleep(this.instruments.clock, backoffMs(failures)), request.signal);
    if (failures > 0 && !this.spend('resume'))
      throw new UpstreamError('The retry budget for the store is used up', false);
    return this.onLiveConnection(request);
  }

  private async onLiveConnection(request: UpstreamRequest): Promise<UpstreamResponse> {
    try {
      return await this.upstream.send(request);
    } catch (error) {
      if (!(error instanceof UpstreamError && error.wasStale && isRepeatable(request, error))) throw error;
      // This retry needs no token: each uses up a pooled connection, and only an answered request leaves one.
      this.instruments.metrics.count('cache.upstream_retry', 1, 'connection');
      const { mayHaveRun } = error;
      const response = await this.upstream.send({ ...request, onNewConnection: true }).catch((second: unknown) => {
        throw mayHaveRun && second instanceof UpstreamError ? new UpstreamError(second.cause, true) : second;
      });
      return { ...response, mayRunAgain: mayHaveRun };
    }
  }

  /** The second request leaves after the first, so its answer is at least as new. */
  private async hedged(request: UpstreamRequest): Promise<UpstreamResponse> {
    if (this.hedgeRatio === 0) return this.onLiveConnection(request);
    const { clock, metrics } = this.instruments;
    this.hedgeTokens = Math.min(TOKENS.max, this.hedgeTokens + this.hedgeRatio);
    const began = clock.now();
    const first = this.attempt(request);
    const attempts = [first];
    let stopTimer: (() => void) | undefined;
    const winner = await new Promise<Attempt>((resolve) => {
      let running = 0;
      // The first good answer wins. If there is none, the first request's failure counts.
      const race = (attempt: Attempt): void => {
        running++;
        const failed = (): void => void (--running === 0 && resolve(first));
        attempt.answer.then(({ status }) => (isOutage(status) ? failed() : resolve(attempt)), failed);
      };
      race(first);
      if (this.hedgeDelay.ms === undefined) return;
      stopTimer = clock.after(this.hedgeDelay.ms, () => {
        if (this.hedgeTokens < 1 || !this.spend('hedge')) return;
        this.hedgeTokens--;
        const hedge = this.attempt(request);
        attempts.push(hedge);
        race(hedge);
      });
    });
    stopTimer?.();
    for (const loser of attempts) if (loser !== winner) loser.abandon();
    const response = await winner.answer;
    if (!isOutage(response.status)) this.hedgeDelay.record(clock.now() - began);
    if (winner !== first) metrics.count('cache.hedge_won');
    return response;
  }

  private attempt(request: UpstreamRequest): Attempt {
    const abandoned = new Cancellation();
    const answer = this.onLiveConnection({ ...request, signal: either(abandoned, request.signal) });
    return {
      answer,
      abandon(): void {
        abandoned.cancel();
        answer.then((response) => response.discard(), ignore);
      },
    };
  }

  private spend(kind: 'hedge' | 'resume'): boolean {
    const now = this.instruments.clock.now();
    this.tokens = Math.min(TOKENS.max, this.tokens + ((now - this.refilledAt) / 1000) * TOKENS.perSecond);
    this.refilledAt = now;
    if (this.tokens < 1) return false;
    this.tokens--;
    this.instruments.metrics.count('cache.upstream_retry', 1, kind);
    return true;
  }
}

interface Attempt {
  answer: Promise<UpstreamResponse>;
  abandon(): void;
}

function ignore(): void {}

function isRead({ method }: UpstreamRequest): boolean {
  return method === 'GET' || method === 'HEAD';
}

/** A write that may have reached the store is repeated only if it has no body and no condition, like a plain DELETE. */
function isRepeatable(request: UpstreamRequest, { mayHaveRun }: UpstreamError): boolean {
  const { body, headers } = request;
  if (!mayHaveRun) return true;
  const isEmpty = body === undefined || (Buffer.isBuffer(body) && body.length === 0);
  return isEmpty && (isRead(request) || !Object.keys(headers).some((name) => CONDITION.test(name)));
}
