import { Invalidator } from '../../front-end/events/invalidator.ts';
import { type BatchResponse, eventsHandler } from '../events-handler.ts';
import { startFunction } from './start.ts';

const { view, context, tokens, cloudWatch } = await startFunction('events');
const invalidate = eventsHandler(new Invalidator(view, context));

export async function handler(event: unknown): Promise<BatchResponse> {
  try {
    await tokens.refresh();
    return await invalidate(event);
  } finally {
    cloudWatch?.flush(context.metrics.snapshot());
  }
}
