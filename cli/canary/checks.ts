// The checks that only a stack can make, since it knows its buckets and its queue. None reads a user's object.
import { randomUUID } from 'node:crypto';
import { PROBE_PREFIX, type Subscription } from '../../lib/deployment/canary.ts';
import { OPERATIONS_PATH } from '../../lib/fleet/operations.ts';
import { bypassReason } from '../../lib/telemetry/exchange.ts';
import { formatQuantity } from '../format.ts';
import { explainBypass } from '../health/bypasses.ts';
import { type Client, explain, Refused, Unanswered } from '../operate/client.ts';
import { ensure, type Finding, IS_OFF, passed, untilSettled } from '../operate/doctor/check.ts';
import { orRefusal, type SdkClient } from '../operate/sdk-client.ts';

/** A bucket has one notification configuration, and whoever writes it replaces all of it. */
export async function notifications(
  store: SdkClient,
  buckets: readonly string[],
  subscription: Subscription,
  signal: AbortSignal,
): Promise<Finding> {
  await forEachBucket(buckets, signal, async (bucket) => {
    const { EventBridgeConfiguration, QueueConfigurations = [] } = await store.notifications(bucket);
    if (subscription === 'eventbridge')
      return ensure(EventBridgeConfiguration !== undefined, 'it does not send events to EventBridge');
    const sent = QueueConfigurations.filter(({ QueueArn }) => QueueArn === subscription.queueArn)
      .filter(({ Filter }) => !Filter?.Key?.FilterRules?.some(({ Value }) => Value))
      .flatMap(({ Events = [] }) => Events);
    const covers = (given: string, wanted: string): boolean =>
      given.endsWith('*') ? wanted.startsWith(given.slice(0, -1)) : wanted === given;
    const missing = subscription.events.filter((wanted) => !sent.some((given) => covers(given, wanted)));
    ensure(missing.length === 0, `it does not send ${missing.join(', ')} of every object to ${subscription.queueArn}`);
  });
  return passed(`The subscription is in place on ${formatQuantity(buckets.length, 'bucket')}`);
}

/** S3 admits that an object is missing only to those who may list its bucket. A node that is refused steps aside. */
export async function nodeAccess(cache: SdkClient, buckets: readonly string[], signal: AbortSignal): Promise<Finding> {
  let asked = 0;
  await forEachBucket(buckets, signal, async (bucket) => {
    const answer = await untilSettled(() => orRefusal(cache.get({ bucket, key: PROBE_PREFIX + randomUUID() })), signal);
    const reason = bypassReason(answer);
    if (IS_OFF.test(reason ?? '')) return;
    // In a dry run, a node that is refused gives its own reason.
    if (reason && reason !== 'dry-run') throw new Error(`a read went to the store, because ${explainBypass(reason)}`);
    const refusal = new Refused(answer);
    if (refusal.code !== 'NoSuchKey') throw refusal;
    asked++;
  });
  if (asked === 0) return { status: 'skip', detail: 'The settings keep these reads from the nodes' };
  return passed(`The store answers the nodes for ${formatQuantity(asked, 'bucket')}`);
}

/** All that can be asked without a bucket to write to. */
export async function frontEnd(cache: Client): Promise<Finding> {
  const bucket = OPERATIONS_PATH.slice(1, -1);
  const health = await cache.send('HEAD', { bucket, key: 'health' }, { unsigned: true });
  if (health.status >= 300) throw new Refused(health);
  // Rights are judged after the signature, so this refusal shows that the signature was accepted.
  const refusal = new Refused(await cache.send('GET', { bucket, key: 'stats' }));
  if (!/admin access/.test(refusal.message)) throw refusal;
  return passed('The front end answers, with an empty reply too, and accepts a signature');
}

/** Throws with the problems of all buckets. */
async function forEachBucket(
  buckets: readonly string[],
  signal: AbortSignal,
  check: (bucket: string) => Promise<void>,
): Promise<void> {
  const problems: string[] = [];
  for (const bucket of buckets) {
    signal.throwIfAborted();
    try {
      await check(bucket);
    } catch (error) {
      problems.push(`${bucket}: ${explain(error)}`);
      // The other buckets would wait as long, for the same silence.
      if (error instanceof Unanswered) break;
    }
  }
  ensure(problems.length === 0, problems.join('; '));
}
