import { type HttpHandler, type HttpResponse, jsonResponse } from '../../lib/http/message.ts';
import { collect, MiB } from '../../lib/memory/bytes.ts';
import { bearerMatches, tokenMatches } from '../../lib/net/tokens.ts';
import { S3Error } from '../../lib/s3/errors.ts';
import { percentDecodeLoosely } from '../../lib/s3/target.ts';
import type { Instruments } from '../../lib/telemetry/instruments.ts';
import { seldom } from '../../lib/telemetry/log.ts';
import type { Invalidator } from './invalidator.ts';

/** Enough for a thousand Ceph records with their metadata. */
const MAX_EVENT_BYTES = 4 * MiB;

/** `POST /events`, for the webhooks of MinIO and Ceph. A 503 asks the store to send the event again. */
export function eventsWebhook(
  invalidator: Invalidator,
  token: string | undefined,
  { log, clock, metrics }: Instruments,
): HttpHandler {
  const warn = seldom(log, clock);
  const refuse = (status: number, error: string): HttpResponse => {
    metrics.vitals.count('event.refused');
    warn({ advice: error }, 'An event was refused, so writes that go around the cache are not seen');
    return jsonResponse(status, { error });
  };
  return async ({ headers, query, body }) => {
    if (token === undefined) return refuse(403, 'Set EVENTS_TOKEN to accept events.');
    // Ceph can send no header, so the token may be in the URL. A `+` there stays a `+`, as in a pasted base64 token.
    const inUrl = percentDecodeLoosely(/(?:^|&)token=([^&]*)/.exec(query)?.[1] ?? '');
    if (!bearerMatches(headers.authorization ?? '', [token]) && !tokenMatches(inUrl, [token])) {
      return refuse(401, 'Send EVENTS_TOKEN as a bearer token or as ?token=.');
    }
    let text: string;
    try {
      text = body ? (await collect(body, MAX_EVENT_BYTES, () => new RangeError())).toString() : '{"Records":[]}';
    } catch (error) {
      if (error instanceof S3Error) return jsonResponse(400, { error: error.message });
      return jsonResponse(413, { error: `An event may have ${MAX_EVENT_BYTES} bytes at most.` });
    }
    const [result] = await invalidator.invalidate([text]);
    if (!result?.confirmed) return jsonResponse(503, { error: 'The fleet did not confirm. Send the event again.' });
    if (result.malformed > 0 && result.objects === 0) return jsonResponse(400, { error: 'This is not an S3 event.' });
    return jsonResponse(200, result);
  };
}
