import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { bypassReason } from '../../../lib/telemetry/exchange.ts';
import { describeError } from '../../../lib/telemetry/log.ts';
import type { Answer } from '../client.ts';
import type { SdkClient } from '../sdk-client.ts';
import type { Scratch } from './scratch.ts';

const SETTLING_PATIENCE_MS = 10_000;
const SETTLING_POLL_MS = 250;
/** Reasons for a bypass that pass by themselves, soon after a deploy. */
const PASSING = /^(settling|not-owner|held)$/;
/** Those that somebody has asked for in a setting. */
export const IS_OFF = /^(disabled|rule)$/;

export interface Finding {
  /** A warning is a limit that the platform is known to have, and that loses no data. */
  status: 'pass' | 'warn' | 'fail' | 'skip';
  detail: string;
  /** What to change. */
  advice?: string;
}

export interface Subject {
  cache: SdkClient;
  scratch: Scratch;
  /** The store itself, if we were told where it is. */
  store: SdkClient | undefined;
  eventTimeoutMs: number;
  /** Without it, events are expected. */
  expectsEvents?(): Promise<boolean | undefined>;
  /** Settings that keep the scratch objects out of the cache are no failure. */
  offIsFine?: boolean;
  signal: AbortSignal;
}

export interface Check {
  /** Fails by throwing. */
  run(subject: Subject): Promise<Finding>;
  /** What to change when it does. */
  advice: string;
}

export function passed(detail: string): Finding {
  return { status: 'pass', detail };
}

/** For a fault that is known to lie behind the cache. */
export function faultOfStore(detail: string): Finding {
  const advice = 'That is a fault of the store, and it is the same without the cache. See docs/stores.md.';
  return { status: 'fail', detail, advice };
}

export function ensure(holds: boolean, problem: string): asserts holds {
  if (!holds) throw new Error(problem);
}

export function ensureBody({ body, objection }: Answer, expected: Buffer, what: string): void {
  const how = body.length === expected.length ? 'other bytes' : `${body.length} bytes instead of ${expected.length}`;
  ensure(body.equals(expected), `${what} came back with ${how}`);
  ensure(!objection, `${what} is refused by the AWS SDK: ${objection?.message}`);
}

/** Reads again for as long as the fleet is changing. */
export async function untilSettled(read: () => Promise<Answer>, signal: AbortSignal): Promise<Answer> {
  const deadline = performance.now() + SETTLING_PATIENCE_MS;
  for (;;) {
    const answer = await read();
    if (!PASSING.test(bypassReason(answer) ?? '') || performance.now() > deadline) return answer;
    await sleep(SETTLING_POLL_MS, undefined, { signal });
  }
}

/** Before anything is written around the cache: a finding, unless `store` shows what was written through it. */
export async function objectionTo(store: SdkClient, scratch: Scratch): Promise<Finding | undefined> {
  const body = randomBytes(100);
  const object = await scratch.put('same-store', body);
  try {
    ensureBody(await store.get(object), body, 'It');
    return undefined;
  } catch (error) {
    return {
      status: 'fail',
      detail: `An object written through the cache cannot be read from the store. ${describeError(error)}`,
      advice: 'Check --store or UPSTREAM_ENDPOINT, UPSTREAM_REGION and the UPSTREAM_* key.',
    };
  }
}
