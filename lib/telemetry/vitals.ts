// What a process knows of its own health. cli/health/problems.ts decides what of it is a problem.
import { randomUUID } from 'node:crypto';
import type { Clock } from '../async/clock.ts';

export type ConditionKind = 'store-fails' | 'store-refuses' | 'clock' | 'no-roster' | 'removed' | 'refused-by-nodes';

/** Something that lasts until it is mended. The status page shows it, so it names no bucket, object or secret. */
export interface Condition {
  /** A ConditionKind, or one of a later release. */
  kind: string;
  cause: string;
  /** Empty unless the process can tell which setting is wrong. */
  advice: string;
  /** How often in a row it has been met. */
  times: number;
}

export interface VitalSigns {
  /** Tells a restart, and that a front end and a node are one process. */
  id: string;
  /** How much each count has grown in the last minute. A metric's is under its name, and then a space and its label. */
  recent: Record<string, number>;
  conditions: Condition[];
  /** Requests that the store has failed or refused since the start. */
  storeFailures: number;
}

/** Counts that are no metric. Nodes hear of bypasses from all front ends. */
export type Sign =
  'store.asked' | 'store.failed' | 'caller.refused' | 'event.refused' | 'memory.short' | `bypass ${string}`;

const RECENT_MS = 60_000;
const MARK_MS = 5000;

/**
 * Tells what has happened lately from counts that only grow, by comparing them with a mark of a minute ago. A mark is
 * made just before trouble is counted, so there is no timer, and a hit has no part in it.
 */
export class Vitals {
  private readonly id = randomUUID();
  private readonly signs: Record<string, number> = {};
  private readonly watchers: (() => Condition | undefined)[] = [];
  private marks: { at: number; totals: Record<string, number> }[] = [];

  constructor(
    private readonly counters: () => Record<string, number>,
    private readonly clock: Pick<Clock, 'now'>,
  ) {}

  count(sign: Sign, amount = 1): void {
    this.mark();
    this.signs[sign] = (this.signs[sign] ?? 0) + amount;
  }

  watch(condition: () => Condition | undefined): void {
    this.watchers.push(condition);
  }

  mark(): void {
    const at = this.clock.now();
    if (at < (this.marks.at(-1)?.at ?? -Infinity) + MARK_MS) return;
    this.marks = [...this.marks.filter((mark) => at - mark.at <= RECENT_MS), { at, totals: this.totals() }];
  }

  read(): VitalSigns {
    this.mark();
    const before = this.marks[0]?.totals ?? {};
    const growth = Object.entries(this.totals()).map(([name, total]) => [name, total - (before[name] ?? 0)] as const);
    return {
      id: this.id,
      recent: Object.fromEntries(growth.filter(([, amount]) => amount > 0)),
      conditions: this.watchers.flatMap((condition) => condition() ?? []),
      storeFailures: this.signs['store.failed'] ?? 0,
    };
  }

  private totals(): Record<string, number> {
    return { ...this.counters(), ...this.signs };
  }
}

/** A fault's code, such as ECONNREFUSED or AccessDenied. Its message may name an object, so that is left out. */
export function codeOf(fault: unknown): string {
  const { cause, code, message = fault } = Object(fault);
  if (cause !== undefined) return codeOf(cause);
  return /(?:^|: )(\w{1,64})$/.exec(String(code ?? message))?.[1] ?? 'no answer';
}
