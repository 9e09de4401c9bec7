import { type ObjectAddress, objectName } from '../../../lib/s3/target.ts';
import { explain, Refused, Unanswered } from '../client.ts';
import * as promises from './cache-checks.ts';
import type { Check, Finding, Subject } from './check.ts';
import { CHECK_NAMES, type CheckName } from './names.ts';
import * as path from './path-checks.ts';
import { Scratch } from './scratch.ts';
import * as sizes from './size-checks.ts';

export interface Examination extends Omit<Subject, 'scratch'> {
  prefix: ObjectAddress;
  only?: readonly CheckName[] | undefined;
}

export interface Result extends Finding {
  name: CheckName;
}

export interface Diagnosis {
  ok: boolean;
  checks: Result[];
  interrupted: boolean;
  /** `bucket/key` of the objects that could not be removed. */
  leftBehind: string[];
}

const NO_WAY =
  'Check --endpoint. If a Lambda URL takes requests and never ends its replies, deploy with -c invokeMode=buffered.';

const NOT_THE_CLIENT =
  "Your access key is right. Check the server's UPSTREAM_* settings, and that its identity may write to this bucket.";

const NOT_CONFIRMED = 'The store may be fine, but a node is not. The check of the fleet, or s3-cache stats, says why.';

const CHECKS: Record<CheckName, Check> = {
  signing: promises.signing,
  fleet: promises.fleet,
  hits: promises.hits,
  'read-after-write': promises.readAfterWrite,
  ranges: promises.ranges,
  'odd-keys': path.oddKeys,
  query: path.query,
  headers: path.headers,
  'text-bodies': path.textBodies,
  'empty-replies': path.emptyReplies,
  'content-length': path.contentLength,
  streaming: path.streaming,
  'largest-upload': sizes.largestUpload,
  'large-download': sizes.largeDownload,
  events: promises.events,
};

/** Runs the checks one after another, and removes what they made however they end. */
export async function examine(examination: Examination, report: (result: Result) => void): Promise<Diagnosis> {
  const { cache, store, prefix, only = CHECK_NAMES, signal } = examination;
  const scratch = new Scratch(cache, prefix, signal);
  const subject = { ...examination, scratch };
  const checks: Result[] = [];
  let left: string[];
  let worthTrying = only;
  try {
    for (const name of CHECK_NAMES) {
      if (!worthTrying.includes(name)) continue;
      const { advice } = CHECKS[name];
      const finding = await CHECKS[name].run(subject).catch((error: unknown): Finding => {
        const isHopeless = name === 'signing' && (error instanceof Refused || error instanceof Unanswered);
        const fault = isHopeless ? faultOf(error) : undefined;
        // Where a plain write and read fail, every other check would fail for the same reason.
        if (isHopeless) worthTrying = only.filter((it) => it === 'fleet' && fault === NOT_CONFIRMED);
        return { status: 'fail', detail: explain(error), advice: fault ?? advice };
      });
      if (signal.aborted) break;
      checks.push({ name, ...finding });
      report({ name, ...finding });
    }
  } finally {
    left = await scratch.cleanUp(store);
  }
  const ok = !signal.aborted && left.length === 0 && checks.every(({ status }) => status !== 'fail');
  return { ok, checks, interrupted: signal.aborted, leftBehind: left.map((key) => objectName({ ...prefix, key })) };
}

/** Advice for a first request that failed, unless the fault may be the client's. */
function faultOf(error: Refused | Unanswered): string | undefined {
  if (!(error instanceof Refused)) return NO_WAY;
  if (error.isFromStore || error.code === 'ServiceUnavailable') return NOT_THE_CLIENT;
  return /did not confirm/.test(error.message) ? NOT_CONFIRMED : undefined;
}
