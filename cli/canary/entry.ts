// The canary's Lambda handler. It is not in lambda/entries, because it runs the checks of `doctor`.
import type { CanaryPlan } from '../../lib/deployment/canary.ts';
import { loadClientKeys } from '../../lib/settings/secrets.ts';
import { awsEndpoint } from '../../lib/settings/store.ts';
import { keyFromEnvironment } from '../operate/run.ts';
import { runCanary } from './canary.ts';
import { Report } from './report.ts';

/** It leaves time to clean up before the function's own timeout. */
const RUN_MS = 200_000;
/** Enough for a cold start of the front end. */
const REQUEST_MS = 15_000;

export async function handler(): Promise<{ failed: string[] }> {
  const { CANARY_PLAN = '', AWS_REGION: region = '', UPSTREAM_ENDPOINT } = process.env;
  const plan: CanaryPlan = JSON.parse(CANARY_PLAN);
  const key = keyFromEnvironment('AWS');
  if (!key) throw new Error('The function has no AWS credentials');
  const endpoint = UPSTREAM_ENDPOINT ? new URL(UPSTREAM_ENDPOINT) : awsEndpoint('s3', region);
  const report = new Report(plan);
  const surroundings = {
    s3: { endpoint, region, key, timeoutMs: REQUEST_MS },
    readKeys: loadClientKeys,
    signal: AbortSignal.timeout(RUN_MS),
  };
  await runCanary(plan, surroundings, (result) => report.add(result));
  return { failed: report.end() };
}
