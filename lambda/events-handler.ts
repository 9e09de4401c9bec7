import type { Invalidator } from '../front-end/events/invalidator.ts';

export interface BatchResponse {
  batchItemFailures: { itemIdentifier: string }[];
}

/**
 * The invalidation Lambda. A message that was not confirmed, or not understood, is reported as failed, so that SQS
 * replays it and in the end dead-letters it. Any other source retries when the invocation fails.
 */
export function eventsHandler(invalidator: Invalidator): (event: unknown) => Promise<BatchResponse> {
  return async (event) => {
    const messages = sqsMessages(event);
    const results = await invalidator.invalidate(messages ?? [event]);
    const failed = results.map(({ confirmed, malformed }) => !confirmed || malformed > 0);
    if (!messages && failed[0])
      throw new Error(results[0]?.confirmed ? 'The event has malformed records' : 'The fleet did not confirm');
    const failures = messages?.filter((_, i) => failed[i]) ?? [];
    return { batchItemFailures: failures.map(({ messageId }) => ({ itemIdentifier: messageId })) };
  };
}

function sqsMessages(event: unknown): { messageId: string }[] | undefined {
  const records = (event as { Records?: unknown } | null)?.Records;
  return Array.isArray(records) && records.every((record) => typeof record?.messageId === 'string')
    ? records
    : undefined;
}
