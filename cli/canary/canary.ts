import { type CanaryCheck, type CanaryPlan, DOCTOR_CHECKS, PROBE_PREFIX } from '../../lib/deployment/canary.ts';
import { splitName } from '../../lib/s3/target.ts';
import type { ClientKey } from '../../lib/settings/settings.ts';
import { type Connection, explain } from '../operate/client.ts';
import { ensure, type Finding } from '../operate/doctor/check.ts';
import { examine } from '../operate/doctor/examine.ts';
import { SdkClient } from '../operate/sdk-client.ts';
import { ADVICE } from './advice.ts';
import { frontEnd, nodeAccess, notifications } from './checks.ts';

export interface Surroundings {
  /** S3 itself, with the canary's role. */
  s3: Connection;
  readKeys(secret: string): Promise<ClientKey[]>;
  /** The run is out of time. */
  signal: AbortSignal;
}

export interface Outcome extends Finding {
  /** `run` appears only if the checks could not be carried out. */
  name: CanaryCheck | 'run';
}

type Listener = (outcome: Outcome) => void;

/** Reports each result as soon as it is known, and never rejects. */
export async function runCanary(plan: CanaryPlan, surroundings: Surroundings, listener: Listener): Promise<void> {
  const report: Listener = (outcome) =>
    listener(
      outcome.status === 'fail' ? { ...outcome, advice: ADVICE[outcome.name] ?? outcome.advice ?? '' } : outcome,
    );
  try {
    await runChecks(plan, surroundings, report);
    ensure(!surroundings.signal.aborted, 'The checks ran out of time');
  } catch (error) {
    report({ name: 'run', status: 'fail', detail: explain(error) });
  }
}

async function runChecks(plan: CanaryPlan, surroundings: Surroundings, report: Listener): Promise<void> {
  const { url, subscription, writerSecret, eventTimeoutMs, skip } = plan;
  const { s3, readKeys, signal } = surroundings;
  const store = new SdkClient(s3);
  const run = async (name: CanaryCheck, check: () => Promise<Finding>): Promise<void> => {
    if (skip.includes(name)) return;
    const finding = await check().catch((error: unknown): Finding => ({ status: 'fail', detail: explain(error) }));
    report({ name, ...finding });
  };
  const keyIn = async (secret: string): Promise<ClientKey & { prefixes: string[] }> => {
    const [key] = await readKeys(secret);
    ensure(key?.prefixes !== undefined, "The canary's access key must be kept to prefixes");
    return { ...key, prefixes: key.prefixes };
  };

  const reader = await keyIn(plan.readerSecret);
  const buckets = reader.prefixes.map(splitName).flatMap(({ bucket, key }) => (key === PROBE_PREFIX ? [bucket] : []));
  const subscribed = buckets.filter((bucket) => !plan.routed?.includes(bucket));
  if (subscription) await run('notifications', () => notifications(store, subscribed, subscription, signal));
  if (!url) return;

  const cacheFor = (key: ClientKey): SdkClient => new SdkClient({ ...s3, endpoint: new URL(url), key });
  if (buckets.length > 0) await run('node-access', () => nodeAccess(cacheFor(reader), buckets, signal));
  if (!writerSecret) return run('front-end', () => frontEnd(cacheFor(reader)));

  const writer = await keyIn(writerSecret);
  const only = DOCTOR_CHECKS.filter((name) => !skip.includes(name) && (subscription || name !== 'events'));
  const prefix = splitName(writer.prefixes[0] as string);
  // What a failed clean-up leaves behind is removed by the bucket's lifecycle rule.
  await examine({ cache: cacheFor(writer), store, prefix, only, eventTimeoutMs, signal, offIsFine: true }, (result) =>
    report(result as Outcome),
  );
}
