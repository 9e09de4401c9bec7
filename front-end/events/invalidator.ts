import { Confirmation, NotConfirmed } from '../../lib/fleet/confirmation.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { parseEvents } from './parse.ts';

export interface MessageResult {
  /** Whether the nodes confirmed every readable record. If not, the message must be delivered again. */
  confirmed: boolean;
  /** How many names were invalidated, counting each spelling of a key. */
  objects: number;
  malformed: number;
}

/** Turns S3 events into invalidations. These store nothing, so duplicate or reordered events do no harm. */
export class Invalidator {
  private readonly view: FleetView;
  private readonly context: Context;

  constructor(view: FleetView, context: Context) {
    this.view = view;
    this.context = context;
  }

  /** Invalidates the objects of all messages, in one batch for each node, and returns a result for each message. */
  async invalidate(messages: readonly unknown[]): Promise<MessageResult[]> {
    const { metrics, log } = this.context;
    const parsed = messages.map(parseEvents);
    const unconfirmed = new Set(await this.confirm([...new Set(parsed.flatMap(({ names }) => [...names]))]));
    return parsed.map(({ names, times, malformed }) => {
      const confirmed = ![...names].some((name) => unconfirmed.has(name));
      if (confirmed) for (const time of times) metrics.observe('cache.event_lag', Math.max(0, Date.now() - time));
      if (malformed > 0) log.warn({ malformed }, 'An event had records that could not be read');
      return { confirmed, objects: names.size, malformed };
    });
  }

  private async confirm(names: string[]): Promise<readonly string[]> {
    try {
      if (names.length > 0) await new Confirmation(this.view, this.context).confirm({ names, prefixes: [] });
      return [];
    } catch (error) {
      if (error instanceof NotConfirmed) return error.names;
      throw error;
    }
  }
}
