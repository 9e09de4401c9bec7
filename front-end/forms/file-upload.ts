import { hash } from 'node:crypto';
import { XMLParser } from 'fast-xml-parser';
import type { Signal } from '../../lib/async/cancellation.ts';
import { filterHeaders, type Headers, type HttpRequest, writeBody } from '../../lib/http/message.ts';
import { collect, joined, MiB } from '../../lib/memory/bytes.ts';
import { UNSIGNED_PAYLOAD } from '../../lib/s3/auth/sigv4.ts';
import type { Verified } from '../../lib/s3/auth/verifier.ts';
import { CHECKSUM_PREFIX, digestFor } from '../../lib/s3/checksums.ts';
import { errorCodeOf } from '../../lib/s3/error-document.ts';
import { S3Error } from '../../lib/s3/errors.ts';
import { openPayload } from '../../lib/s3/payload.ts';
import { type ObjectAddress, type Params, pathOf } from '../../lib/s3/target.ts';
import { UpstreamError } from '../../lib/s3/upstream/upstream.ts';
import { escapeXml } from '../../lib/s3/xml.ts';
import type { ClientKey } from '../../lib/settings/settings.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { classify } from '../access/operation.ts';
import type { StoreGateway } from '../store-gateway.ts';
import { Portions } from './portions.ts';

/** A file whose length is known only roughly. */
export interface IncomingFile {
  chunks: AsyncIterable<Buffer>;
  atLeast: number;
  atMost: number;
}

/** The store's whole answer. */
export interface StoreAnswer {
  status: number;
  headers: Headers;
  body: Buffer;
}

/** Ends an upload with the store's own error document. */
export class StoreRefusal extends Error {
  constructor(readonly answer: StoreAnswer) {
    super('The store refused an upload');
  }
}

/** Up to this size a file is one PUT, whose ETag is its MD5. The AWS CLI starts to use parts here too. */
const PART_BYTES = 8 * MiB;
const MAX_ANSWER_BYTES = MiB;
/** Headers that each request of a multipart upload has to repeat. */
const REPEATED = /^x-amz-(server-side-encryption-customer-.+|expected-bucket-owner|request-payer)$/;

const parser = new XMLParser({ parseTagValue: false, htmlEntities: true, removeNSPrefix: true });

/**
 * Stores a form's file, as a client of the gateway with the signer's rights. A PUT needs a length, but a file's length
 * is known only when the form ends. So a small file is buffered whole, and a large one becomes a multipart upload. Its
 * first part streams the bytes that are certain to come, and its other parts are buffered.
 */
export class FileUpload {
  private readonly verified: Verified<ClientKey>;

  constructor(
    private readonly object: ObjectAddress,
    key: ClientKey,
    private readonly store: StoreGateway,
    private readonly context: Context,
    private readonly signal: Signal | undefined,
  ) {
    this.verified = { key, signedHeaders: [], payloadHash: UNSIGNED_PAYLOAD };
  }

  /** Resolves to the store's response headers, as for a PUT. */
  async run(headers: Headers, { chunks, atLeast, atMost }: IncomingFile): Promise<Headers> {
    // Check rights early, to refuse before the file is uploaded or buffered. Each request is checked again later.
    const target = { ...this.object, params: [] };
    const put = this.request('PUT', headers);
    this.store.policy.check(this.verified.key, 'PUT', classify(put, target), target, headers);

    const streamed = atLeast > PART_BYTES ? atLeast : 0;
    const capacity = Math.min(PART_BYTES, atMost - streamed);
    await this.store.formBudget.reserve(capacity, this.signal);
    try {
      const buffer = Buffer.allocUnsafeSlow(capacity);
      const file = new Portions(this.checked(chunks, headers));
      if (streamed > 0) return await this.inParts(headers, sized(file.take(streamed), streamed), file, buffer);
      const first = whole(await file.fill(buffer));
      if (!(await file.hasEnded())) return await this.inParts(headers, first, file, buffer);
      return (await this.ask('PUT', [], headers, first)).headers;
    } finally {
      this.store.formBudget.giveBack(capacity);
    }
  }

  /** Verifies the whole file's checksums here, because the store cannot when the file arrives in parts. */
  private checked(body: AsyncIterable<Buffer>, headers: Headers): AsyncIterable<Buffer> {
    const checksums = filterHeaders(headers, (name) => name.startsWith(CHECKSUM_PREFIX));
    if (headers['content-md5']) checksums[`${CHECKSUM_PREFIX}md5`] ??= headers['content-md5'];
    return openPayload({ ...this.request('PUT', checksums), body }, this.verified)?.chunks ?? body;
  }

  private async inParts(headers: Headers, first: Body, file: Portions, buffer: Buffer): Promise<Headers> {
    const isChecksum = (name: string): boolean => name === 'content-md5' || name.startsWith(CHECKSUM_PREFIX);
    const unchecked = Object.keys(headers).find((name) => name.startsWith(CHECKSUM_PREFIX) && !digestFor(name));
    if (unchecked) throw new S3Error('NotImplemented', `A form with a file this large cannot have ${unchecked}.`);
    const repeated = filterHeaders(headers, (name) => REPEATED.test(name));
    const settings = filterHeaders(headers, (name) => !isChecksum(name));
    const created = await this.ask('POST', [['uploads', '']], settings);
    const uploadId = fieldOf(created, 'InitiateMultipartUploadResult', 'UploadId');
    // A store treats an empty upload id as absent, and would store a part as the whole object.
    if (uploadId === '') throw unreadable();
    const upload: Params = [['uploadId', uploadId]];
    try {
      const etags: string[] = [];
      for (let part: Body | undefined = first; part; ) {
        const stored = await this.ask('PUT', [...upload, ['partNumber', String(etags.length + 1)]], repeated, part);
        etags.push(stored.headers.etag ?? '');
        part = (await file.hasEnded()) ? undefined : whole(await file.fill(buffer));
      }
      const completed = await this.ask('POST', upload, repeated, partList(etags));
      const etag = fieldOf(completed, 'CompleteMultipartUploadResult', 'ETag').replaceAll('"', '');
      return { ...completed.headers, etag: `"${etag || etagOfParts(etags)}"` };
    } catch (error) {
      await this.abort(upload, repeated);
      throw error;
    }
  }

  /** Goes straight to the store, since the gateway may be too busy. That is safe because it changes no object. */
  private async abort(params: Params, repeated: Headers): Promise<void> {
    const { upstream, log } = this.context;
    const headers = filterHeaders(repeated, (name) => !name.includes('encryption'));
    try {
      const { status, body } = await upstream.send({ method: 'DELETE', ...this.object, params, headers });
      const code = errorCodeOf(await collect(body, MAX_ANSWER_BYTES, unreadable));
      if (status >= 300 && status !== 404) throw new Error(`The store answered ${status} ${code}`);
    } catch (error) {
      log.warn({ path: pathOf(this.object), error }, "A failed form's multipart upload could not be aborted");
    }
  }

  private async ask(method: string, params: Params, headers: Headers, content?: Body): Promise<StoreAnswer> {
    const request = this.request(method, { ...content?.headers, ...headers });
    // Creating the upload is not cancelled if the client leaves, because we need its id to abort it.
    if (content) Object.assign(request, { body: content.chunks, signal: this.signal });
    const response = await this.store.answer(request, { ...this.object, params }, this.verified);
    const chunks: Buffer[] = [];
    let length = 0;
    await writeBody(response.body, async (chunk) => {
      length += chunk.length;
      if (length > MAX_ANSWER_BYTES) throw unreadable();
      chunks.push(joined(chunk));
    });
    const answer = { ...response, body: Buffer.concat(chunks) };
    if (answer.status >= 300) throw new StoreRefusal(answer);
    // A completion can fail after its 200.
    if (errorCodeOf(answer.body)) throw new StoreRefusal({ ...answer, status: 500 });
    return answer;
  }

  private request(method: string, headers: Headers): HttpRequest {
    return { method, path: pathOf(this.object), query: '', headers };
  }
}

interface Body {
  chunks: AsyncIterable<Buffer>;
  headers: Headers;
}

function sized(chunks: AsyncIterable<Buffer>, length: number): Body {
  return { chunks, headers: { 'content-length': String(length) } };
}

/** Adds Content-MD5, which a bucket with Object Lock requires for every upload. */
function whole(bytes: Buffer): Body {
  const { chunks, headers } = sized(once(bytes), bytes.length);
  return { chunks, headers: { ...headers, 'content-md5': hash('md5', bytes, 'base64') } };
}

async function* once(bytes: Buffer): AsyncGenerator<Buffer> {
  yield bytes;
}

function partList(etags: string[]): Body {
  const parts = etags.map((etag, i) => `<Part><PartNumber>${i + 1}</PartNumber><ETag>${escapeXml(etag)}</ETag></Part>`);
  const list = Buffer.from(`<CompleteMultipartUpload>${parts.join('')}</CompleteMultipartUpload>`);
  return sized(once(list), list.length);
}

/** Ceph 16 gives the object this ETag, but leaves it out of its answer. */
function etagOfParts(etags: string[]): string {
  return `${hash('md5', Buffer.from(etags.join('').replaceAll('"', ''), 'hex'))}-${etags.length}`;
}

function fieldOf({ body }: StoreAnswer, root: string, field: string): string {
  const value: unknown = parser.parse(body.toString().trim())[root]?.[field];
  if (typeof value !== 'string') throw unreadable();
  return value;
}

function unreadable(): UpstreamError {
  return new UpstreamError(new Error("The store's answer to an upload cannot be read"), true);
}
