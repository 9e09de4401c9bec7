import type { HttpResponse } from '../lib/http/message.ts';
import type { DeletedObject } from '../lib/s3/delete-list.ts';
import type { ClientKey } from '../lib/settings/settings.ts';
import type { Metrics } from '../lib/telemetry/metrics.ts';
import type { Operation } from './access/operation.ts';

const OUTCOMES: Record<string, string> = { HIT: 'hit', MISS: 'miss', BYPASS: 'bypass' };
/** By operation and status. Looking up a string that has just been built would cost more than all the rest. */
const labels: Record<string, string[]> = {};

/** What the gateway learns of a request while it handles it. The metrics and the log need this even if it then fails. */
export class RequestRecord {
  /** It stays `unverified` if the request is malformed, or is refused for its signature or its rate limit. */
  operation: Operation | 'preflight' | 'cache-api' | 'unverified' = 'unverified';
  /** Only a GET or HEAD of an object's content is a hit, a miss or a bypass. */
  readsObject = false;
  /** A bypass that cannot reach the store has no `X-Cache` header to tell by. */
  bypassed = false;
  /** A form has both of these in its body. */
  form: { claimedKey?: ClientKey; objectKey: string | undefined } | undefined;
  /** The objects that a batch delete names. */
  batch: (DeletedObject & { bucket: string })[] | undefined;

  report({ status, headers }: HttpResponse, elapsedMs: number, metrics: Metrics): void {
    const outcome = this.bypassed ? 'bypass' : this.readsObject ? OUTCOMES[headers['x-cache'] ?? ''] : undefined;
    metrics.observe('cache.latency', elapsedMs, outcome ?? 'other');
    labels[this.operation] ??= [];
    const byStatus = labels[this.operation] as string[];
    byStatus[status] ??= `${this.operation} ${status}`;
    metrics.count('cache.request', 1, byStatus[status]);
  }
}
