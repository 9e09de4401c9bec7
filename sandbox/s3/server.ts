import type { HttpHandler, HttpRequest, HttpResponse } from '../../lib/http/message.ts';
import { collect, GiB, NO_BYTES } from '../../lib/memory/bytes.ts';
import type { Credentials } from '../../lib/s3/auth/sigv4.ts';
import { Verifier } from '../../lib/s3/auth/verifier.ts';
import { errorResponse, nextRequestId, S3Error } from '../../lib/s3/errors.ts';
import { openPayload, withoutFraming } from '../../lib/s3/payload.ts';
import { locate, parseQuery, percentEncode } from '../../lib/s3/target.ts';
import type { Call } from './call.ts';
import type { Change, MemoryS3 } from './memory-s3.ts';

export const SANDBOX_KEY: Credentials = { accessKeyId: 'upstream', secretAccessKey: 'upstream-secret' };

/** Gets an S3 notification for each change. The write is answered once this has resolved. */
export type Notify = (notification: unknown, bucket: string) => Promise<void>;

/** The in-memory S3 behind a signature check. */
export function sandboxHandler(s3: MemoryS3, notify?: Notify, keys: Credentials[] = [SANDBOX_KEY]): HttpHandler {
  const verifier = new Verifier(keys);
  return async (request) => {
    const changes: Change[] = [];
    let call: Call;
    try {
      call = await readCall(request, verifier);
    } catch (error) {
      return refusal(error, request.method);
    }
    const response = respond(s3, call, changes);
    if (changes.length > 0) await notify?.({ Records: changes.map(toRecord) }, call.bucket);
    return response;
  };
}

/** A call's answer as it goes over the wire, errors included. */
export function respond(s3: MemoryS3, call: Call, changes?: Change[]): HttpResponse {
  try {
    const { status, headers, body = NO_BYTES } = s3.execute(call, changes);
    const length: HttpResponse['headers'] =
      status === 204 || status === 304 ? {} : { 'content-length': String(body.length) };
    const all = { ...headers, ...length, 'x-amz-request-id': nextRequestId() };
    return { status, headers: all, body: call.method === 'HEAD' ? undefined : body };
  } catch (error) {
    return refusal(error, call.method);
  }
}

function refusal(error: unknown, method: string): HttpResponse {
  if (error instanceof S3Error) return errorResponse(error, method);
  throw error;
}

async function readCall(request: HttpRequest, verifier: Verifier<Credentials>): Promise<Call> {
  const params = parseQuery(request.query);
  const verified = verifier.verify(request, params);
  const payload = openPayload(request, verified);
  const tooLarge = (): S3Error => new S3Error('EntityTooLarge', 'The sandbox takes 1 GiB in one request at most.');
  const body = payload ? await collect(payload.chunks, GiB, tooLarge) : NO_BYTES;
  const headers = { ...withoutFraming(request.headers, verified), ...payload?.trailers };
  return { method: request.method, ...locate(request), params, headers, body };
}

function toRecord({ bucket, key, eventName }: Change): object {
  const formEncoded = percentEncode(key).replaceAll('%2F', '/').replaceAll('%20', '+');
  const s3 = { bucket: { name: bucket }, object: { key: formEncoded } };
  return { eventVersion: '2.1', eventSource: 'aws:s3', eventTime: new Date().toISOString(), eventName, s3 };
}
