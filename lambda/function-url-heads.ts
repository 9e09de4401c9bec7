// A Function URL may lose the Content-Length of HEAD. Some clients then read the object as empty, with no error.

import { healthResponse } from '../front-end/operations-api.ts';
import { HEALTH_PATH } from '../lib/fleet/operations.ts';
import { type HttpHandler, type HttpResponse, writeBody } from '../lib/http/message.ts';
import { errorResponse, S3Error } from '../lib/s3/errors.ts';
import type { Context } from '../lib/wiring/context.ts';

/** pyarrow and s3fs, by the SDKs that they are built on. Other clients fail by themselves, or need no length. */
const TRUSTING_CLIENT = /\b(aws-sdk-cpp|aiobotocore)\//;
const FUNCTION_URL_HOST = /^[a-z0-9]+\.lambda-url\.[a-z0-9-]+\.on\.aws$/;
/** Enough for Lambda to start the second instance that answers. */
const PROBE_TIMEOUT_MS = 3000;
const ASK_AGAIN_MS = 10 * 60_000;
const LOST =
  'This Lambda URL loses the Content-Length of HEAD, so pyarrow and s3fs would read objects as empty. ' +
  'Their HEAD requests are refused. Run `s3-cache doctor`.';

/** Sends HEAD to the function's own URL, from the outside. */
export type Probe = (host: string, path: string) => Promise<HttpResponse>;

export async function probeOverHttps(host: string, path: string): Promise<HttpResponse> {
  if (!FUNCTION_URL_HOST.test(host)) throw new Error('The Host header does not name a Function URL');
  const request = { method: 'HEAD', redirect: 'error', signal: AbortSignal.timeout(PROBE_TIMEOUT_MS) } as const;
  const { status, headers } = await fetch(`https://${host}${path}`, request);
  return { status, headers: Object.fromEntries(headers) };
}

/** Refuses such a client's HEAD once the URL has been seen to lose the length. While that is unknown, it is answered. */
export function guardingHeads(
  handle: HttpHandler,
  probe: Probe,
  { clock, log }: Pick<Context, 'clock' | 'log'>,
): HttpHandler {
  let verdict: Promise<boolean> | undefined;
  let expiresAt = 0;

  const losesLength = async (host: string): Promise<boolean> => {
    try {
      const { status, headers } = await probe(host, HEALTH_PATH);
      if (status !== 200) throw new Error(`It answered ${status}`);
      expiresAt = Number.POSITIVE_INFINITY;
      const lost = headers['content-length'] !== healthResponse('HEAD').headers['content-length'];
      if (lost) log.error({}, LOST);
      return lost;
    } catch (error) {
      log.warn({ error }, 'The function could not ask its own URL whether HEAD keeps its Content-Length');
      return false;
    }
  };

  return async (request) => {
    const { method, headers } = request;
    if (method !== 'HEAD' || !TRUSTING_CLIENT.test(headers['user-agent'] ?? '')) return handle(request);
    const response = await handle(request);
    if (response.status !== 200 || !(Number(response.headers['content-length']) > 0)) return response;
    if (!verdict || clock.now() >= expiresAt) {
      expiresAt = clock.now() + ASK_AGAIN_MS;
      verdict = losesLength(headers.host ?? '');
    }
    if (!(await verdict)) return response;
    await writeBody(response.body, async () => {});
    return errorResponse(new S3Error('NotImplemented', LOST), method);
  };
}
