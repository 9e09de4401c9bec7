import type { HttpHandler } from '../lib/http/message.ts';
import { whenSent } from '../lib/http/when-sent.ts';
import { bucketOfHost } from '../lib/s3/target.ts';
import { bypassReason, recordablePath } from '../lib/telemetry/exchange.ts';
import type { Context } from '../lib/wiring/context.ts';
import type { Gateway } from './gateway.ts';

/** One line for each request, once its response has ended. */
export function withAccessLog(
  handle: HttpHandler,
  gateway: Pick<Gateway, 'claimedKey' | 'domains'>,
  { clock, log }: Pick<Context, 'clock' | 'log'>,
): HttpHandler {
  return async (request) => {
    const began = clock.now();
    const response = await handle(request);
    // An id that we do not know is left out, since it may be a secret in the wrong field.
    const { accessKeyId, role, caller } = gateway.claimedKey(request) ?? {};
    const line = {
      method: request.method,
      bucket: bucketOfHost(request.headers.host ?? '', gateway.domains),
      path: recordablePath(request),
      range: request.headers.range,
      accessKeyId,
      role,
      caller,
      status: response.status,
      cache: response.headers['x-cache'],
      reason: bypassReason(response),
      requestId: response.headers['x-amz-request-id'],
    };
    return whenSent(response, (ending) =>
      log.info({ ...line, ...ending, ms: Math.round((clock.now() - began) * 100) / 100 }, 'Request'),
    );
  };
}
