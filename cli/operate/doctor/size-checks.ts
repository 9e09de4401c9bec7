// How large a request and a response may be.
import { randomBytes } from 'node:crypto';
import { KiB, MiB } from '../../../lib/memory/bytes.ts';
import { formatBytes, formatDuration } from '../../format.ts';
import { Refused, Unanswered } from '../client.ts';
import { type Check, ensure, ensureBody, type Finding, objectionTo, passed } from './check.ts';
import { OTHER_ENDPOINT } from './path-checks.ts';
import type { Scratch } from './scratch.ts';

/** The most that the AWS CLI sends, or asks for, in one request. */
const CLI_PART_BYTES = 8 * MiB;
/** A Lambda URL takes a little less than 4.5 MiB. A lower limit is somebody's setting. */
const LAMBDA_TAKES_BYTES = 4 * MiB;
const PRECISION_BYTES = 128 * KiB;

export const largestUpload: Check = {
  advice: 'Raise the limit on request bodies of whatever stands before the cache (client_max_body_size in nginx).',
  async run({ scratch }): Promise<Finding> {
    const bytes = randomBytes(CLI_PART_BYTES);
    if (await fits(scratch, 'upload', bytes))
      return passed(`At least ${formatBytes(CLI_PART_BYTES)}, which is enough for multipart uploads`);
    let [taken, refused] = [0, CLI_PART_BYTES];
    while (refused - taken > PRECISION_BYTES) {
      const size = (taken + refused) / 2;
      if (await fits(scratch, 'upload', bytes.subarray(0, size))) taken = size;
      else refused = size;
    }
    const detail = `An upload of ${formatBytes(taken)} is taken, and one of ${formatBytes(refused)} is not`;
    ensure(taken >= LAMBDA_TAKES_BYTES, detail);
    const advice = `A Lambda URL takes no more. Send larger objects to the bucket itself, or through ${OTHER_ENDPOINT}.`;
    return { status: 'warn', detail, advice };
  },
};

export const largeDownload: Check = {
  advice:
    'A buffered Lambda URL answers with 4.4 MiB at most. Deploy with -c invokeMode=stream, or set the ' +
    'multipart_threshold and multipart_chunksize of the AWS CLI to 4MB.',
  async run({ cache, scratch, store }): Promise<Finding> {
    const body = randomBytes(CLI_PART_BYTES);
    if (!(await fits(scratch, 'download', body))) {
      if (!store) {
        const advice = 'Give --store URL, so that the object can be put there.';
        return {
          status: 'skip',
          detail: `No object of ${formatBytes(body.length)} fits through this endpoint`,
          advice,
        };
      }
      const objection = await objectionTo(store, scratch);
      if (objection) return objection;
      await scratch.put('download', body, {}, store);
    }
    const began = performance.now();
    const answer = await cache.get(scratch.object('download'));
    ensureBody(answer, body, 'The object');
    const took = formatDuration(performance.now() - began);
    return passed(`${formatBytes(body.length)}, as the AWS CLI asks for at a time, arrived in ${took}`);
  },
};

async function fits(scratch: Scratch, name: string, body: Buffer): Promise<boolean> {
  try {
    await scratch.put(name, body);
    return true;
  } catch (error) {
    // A server that refuses a body may hang up while it is still being sent.
    const hungUp = error instanceof Unanswered && /EPIPE|ECONNRESET|hang up/.test(error.message);
    if (hungUp || (error instanceof Refused && error.status === 413)) return false;
    throw error;
  }
}
