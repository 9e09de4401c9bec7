import { ownTurn } from '../../lib/async/pace.ts';
import { Confirmation, NotConfirmed } from '../../lib/fleet/confirmation.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { type Changes, parseEvents } from './parse.ts';

export interface MessageResult {
  /** Whether the nodes confirmed every readable record. If not, the message must be delivered again. */
  confirmed: boolean;
  /** How many names were invalidated, counting each spelling of a key. */
  objects: number;
  malformed: number;
}

/** As many as in a batch delete. A node that took too long over one call would be removed as dead. */
const MAX_NAMES_PER_CALL = 1000;

/** Turns S3 events into invalidations. These store nothing, so duplicate or reordered events do no harm. */
export class Invalidator {
  constructor(
    private readonly view: FleetView,
    private readonly context: Context,
  ) {}

  /** Invalidates the objects of all messages, in batches, and returns a result for each message. */
  async invalidate(messages: readonly unknown[]): Promise<MessageResult[]> {
    const { metrics, log } = this.context;
    const parsed = await parseEvents(messages);
    const unconfirmed = new Set<string>();
    for (const names of batchesOf(parsed)) {
      for (const name of await this.confirm(names)) unconfirmed.add(name);
      // A node in this process answers without a turn of the event loop.
      if (names.length === MAX_NAMES_PER_CALL) await ownTurn();
    }
    return parsed.map(({ names, times, malformed }) => {
      const confirmed = unconfirmed.size === 0 || ![...names].some((name) => unconfirmed.has(name));
      if (confirmed) for (const time of times) metrics.observe('cache.event_lag', Math.max(0, Date.now() - time));
      if (malformed > 0) log.warn({ malformed }, 'An event had records that could not be read');
      return { confirmed, objects: names.size, malformed };
    });
  }

  private async confirm(names: string[]): Promise<readonly string[]> {
    try {
      await new Confirmation(this.view, this.context).confirm({ names, prefixes: [] });
      return [];
    } catch (error) {
      if (error instanceof NotConfirmed) return error.names;
      throw error;
    }
  }
}

function* batchesOf(parsed: readonly Changes[]): Generator<string[]> {
  const batch = new Set<string>();
  for (const { names } of parsed) {
    for (const name of names) {
      if (batch.add(name).size < MAX_NAMES_PER_CALL) continue;
      yield [...batch];
      batch.clear();
    }
  }
  if (batch.size > 0) yield [...batch];
}
