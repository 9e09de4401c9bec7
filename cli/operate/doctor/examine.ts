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
  try {
    for (const name of CHECK_NAMES.filter((name) => only.includes(name))) {
      const { advice } = CHECKS[name];
      let hopeless = false;
      const finding = await CHECKS[name].run(subject).catch((error: unknown): Finding => {
        // Where a plain write and read fail, every other check would fail for the same reason.
        hopeless = name === 'signing' && (error instanceof Refused || error instanceof Unanswered);
        const isOfStore = error instanceof Refused && (error.isFromStore || error.code === 'ServiceUnavailable');
        const ifHopeless = isOfStore ? NOT_THE_CLIENT : error instanceof Unanswered ? NO_WAY : advice;
        return { status: 'fail', detail: explain(error), advice: hopeless ? ifHopeless : advice };
      });
      if (signal.aborted) break;
      checks.push({ name, ...finding });
      report({ name, ...finding });
      if (hopeless) break;
    }
  } finally {
    left = await scratch.cleanUp(store);
  }
  const ok = !signal.aborted && left.length === 0 && checks.every(({ status }) => status !== 'fail');
  return { ok, checks, interrupted: signal.aborted, leftBehind: left.map((key) => objectName({ ...prefix, key })) };
}
