import { hash } from 'node:crypto';
import { collect, KiB, MiB } from '../../lib/memory/bytes.ts';
import { encodeChunks, encodedLength, UNSIGNED_TRAILER } from '../../lib/s3/aws-chunked.ts';
import { checksumLength } from '../../lib/s3/checksums.ts';
import { errorCodeOf, errorFieldOf } from '../../lib/s3/error-document.ts';
import { S3Error } from '../../lib/s3/errors.ts';
import type { Payload } from '../../lib/s3/payload.ts';
import type { Upstream, UpstreamRequest } from '../../lib/s3/upstream/upstream.ts';
import type { RelayBudget } from '../relay-budget.ts';

/**
 * A body this small is read and checked before the write begins. A larger one is checked while its last bytes are held
 * back, which would not work for an empty body.
 */
const SMALL_BODY_BYTES = 64 * KiB;
/** Up to this size the body is buffered, so that a trailing checksum can be sent as a header, which all stores take. */
const MAX_BUFFERED_BYTES = 16 * MiB;

/** Turns a client's payload into a body that the store understands, with its hash and checksum still on it. */
export class Uploads {
  private takesTrailers: Promise<boolean> | undefined;

  /** `knownToTakeTrailers` is for AWS, which does not have to be asked. */
  constructor(
    knownToTakeTrailers: boolean,
    private readonly budget: RelayBudget,
    private readonly upstream: Upstream,
  ) {
    if (knownToTakeTrailers) this.takesTrailers = Promise.resolve(true);
  }

  /** Calls `send` with the request and its body. A buffered body counts against the budget until `send` ends. */
  async withBody<T>(
    request: UpstreamRequest,
    payload: Payload | undefined,
    send: (request: UpstreamRequest) => Promise<T>,
  ): Promise<T> {
    if (!payload) return send(request);
    const { length = Infinity, trailerName } = payload;
    if (length <= SMALL_BODY_BYTES) return send(await buffered(request, payload, length));
    // Buffer only with memory to spare, so that slow uploads cannot block reads and batch deletes.
    if (trailerName && length <= MAX_BUFFERED_BYTES && this.budget.takeSpare(length)) {
      return buffered(request, payload, length)
        .then(send)
        .finally(() => this.budget.giveBack(length));
    }
    return send(
      trailerName && (await this.storeTakesTrailers(request.bucket))
        ? withTrailer(request, payload, length)
        : streamed(request, payload),
    );
  }

  /** For a body that we have to read ourselves. */
  async withWholeBody<T>(
    request: UpstreamRequest,
    payload: Payload | undefined,
    limit: number,
    send: (request: UpstreamRequest, body: Buffer) => Promise<T>,
  ): Promise<T> {
    const size = payload ? (payload.length ?? limit) : 0;
    if (size > limit) throw tooLong();
    await this.budget.reserve(size);
    try {
      const whole = payload ? await buffered(request, payload, size) : { ...request, body: Buffer.alloc(0) };
      return await send(whole, whole.body);
    } finally {
      this.budget.giveBack(size);
    }
  }

  /**
   * A store that does not know trailers (Ceph 16) says so only after the whole upload. So it is asked once, with a
   * request that changes nothing: a batch delete of no objects.
   */
  private storeTakesTrailers(bucket: string): Promise<boolean> {
    this.takesTrailers ??= this.askAboutTrailers(bucket).then(
      (answer) => {
        if (answer === undefined) this.takesTrailers = undefined;
        return answer ?? true;
      },
      (error: unknown) => {
        this.takesTrailers = undefined;
        throw error;
      },
    );
    return this.takesTrailers;
  }

  private async askAboutTrailers(bucket: string): Promise<boolean | undefined> {
    const body = Buffer.from('<Delete></Delete>');
    const checksum = { 'x-amz-checksum-sha256': hash('sha256', body, 'base64') };
    const payload = { chunks: [body], trailerName: 'x-amz-checksum-sha256', trailers: checksum };
    const request = { method: 'POST', bucket, key: '', params: [['delete', '']] as const, headers: {} };
    const response = await this.upstream.send(withTrailer(request, payload, body.length));
    const document = await collect(response.body, SMALL_BODY_BYTES, tooLong);
    if (response.status === 501 || rejectsPayloadHash(document)) return false;
    return response.status === 404 || response.status >= 500 ? undefined : true;
  }
}

/** A store without trailer support reads their marker in x-amz-content-sha256 as a wrong or invalid hash. */
function rejectsPayloadHash(document: Buffer): boolean {
  const code = errorCodeOf(document);
  if (code === 'XAmzContentSHA256Mismatch' || code === 'SignatureDoesNotMatch') return true;
  return ['ArgumentName', 'Message'].some((field) => errorFieldOf(document, field)?.includes('x-amz-content-sha256'));
}

async function buffered(
  request: UpstreamRequest,
  payload: Payload,
  capacity: number,
): Promise<UpstreamRequest & { body: Buffer }> {
  const body = Buffer.allocUnsafe(capacity);
  let length = 0;
  for await (const chunk of payload.chunks) {
    if (length + chunk.length > capacity) throw tooLong();
    length += chunk.copy(body, length);
  }
  const { trailerName, trailers } = payload;
  const headers = trailerName
    ? { ...request.headers, [trailerName]: trailers[trailerName] as string }
    : request.headers;
  return { ...request, headers, body: body.subarray(0, length), payloadHash: payload.hash };
}

/** Streams the body without its trailing checksum, if it has one. We verify that ourselves. */
function streamed(request: UpstreamRequest, { chunks, length, hash, trailerName }: Payload): UpstreamRequest {
  const headers = { ...request.headers };
  if (length !== undefined) headers['content-length'] = String(length);
  if (trailerName) delete headers['x-amz-sdk-checksum-algorithm'];
  return { ...request, headers, body: chunks, payloadHash: hash };
}

type Trailed = Pick<Payload, 'trailerName' | 'trailers'> & { chunks: AsyncIterable<Buffer> | Iterable<Buffer> };

function withTrailer(
  request: UpstreamRequest,
  { chunks, trailerName = '', trailers }: Trailed,
  length: number,
): UpstreamRequest {
  const valueLength = checksumLength(trailerName);
  const encoding = request.headers['content-encoding'];
  const headers = {
    ...request.headers,
    'content-encoding': encoding ? `${encoding},aws-chunked` : 'aws-chunked',
    'x-amz-decoded-content-length': String(length),
    'x-amz-trailer': trailerName,
    ...(valueLength && { 'content-length': String(encodedLength(length, `${trailerName}:`.length + valueLength)) }),
  };
  const body = encodeChunks(chunks, length, () => `${trailerName}:${trailers[trailerName]}`);
  return { ...request, headers, body, payloadHash: UNSIGNED_TRAILER };
}

function tooLong(): S3Error {
  return new S3Error('MaxMessageLengthExceeded', 'Your request was too big.');
}
