import { GetObjectCommand, PutObjectCommand, S3Client, S3ServiceException } from '@aws-sdk/client-s3';
import { collect, MiB } from '../bytes.ts';
import type { ObjectAddress } from '../s3/target.ts';
import type { StoreAccess } from '../s3/upstream/http-upstream.ts';
import { type RosterFile, RosterUnavailable, type RosterVersion } from './roster-keeper.ts';

const MAX_ROSTER_BYTES = MiB;

/** A name that does not resolve is among these, because a store in a container may get its name only as it starts. */
const NETWORK_FAULTS: ReadonlySet<unknown> = new Set([
  'ECONNRESET',
  'ECONNREFUSED',
  'ECONNABORTED',
  'EPIPE',
  'ETIMEDOUT',
  'EHOSTUNREACH',
  'ENETUNREACH',
  'EAI_AGAIN',
  'ENOTFOUND',
]);
const TIMEOUTS: ReadonlySet<unknown> = new Set(['AbortError', 'TimeoutError', 'RequestTimeout']);

export class S3RosterFile implements RosterFile {
  private readonly client: S3Client;
  private readonly object: { Bucket: string; Key: string };

  constructor({ endpoint, region, credentials }: StoreAccess, { bucket, key }: ObjectAddress) {
    this.object = { Bucket: bucket, Key: key };
    // The SDK's notice about its own future support of Node 20 would be a line of plain text in a JSON log.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    this.client = new S3Client({
      endpoint: endpoint.origin,
      region,
      credentials: async () => ({ ...(await credentials()) }),
      forcePathStyle: true,
      // Our callers try again, and know how long they can wait.
      maxAttempts: 1,
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
    });
  }

  async read(timeoutMs: number): Promise<RosterVersion | undefined> {
    try {
      const {
        Body,
        ETag = '',
        LastModified,
      } = await this.client.send(new GetObjectCommand(this.object), deadline(timeoutMs));
      const tooLarge = (): Error => new Error('It is too large to be a roster');
      const body = await collect(Body as AsyncIterable<Buffer>, MAX_ROSTER_BYTES, tooLarge);
      return { text: body.toString(), etag: ETag, modifiedAt: LastModified?.getTime() ?? 0 };
    } catch (error) {
      if (error instanceof S3ServiceException && error.name === 'NoSuchKey') return undefined;
      throw this.failure('read', error);
    }
  }

  async write(text: string, etag: string | undefined, timeoutMs: number): Promise<boolean> {
    // Ceph 16 matches only an ETag without its quotes.
    const condition = etag === undefined ? { IfNoneMatch: '*' } : { IfMatch: etag.replaceAll('"', '') };
    try {
      const put = new PutObjectCommand({ ...this.object, ...condition, Body: text, ContentType: 'application/json' });
      await this.client.send(put, deadline(timeoutMs));
      return true;
    } catch (error) {
      const answer = error instanceof S3ServiceException ? error : undefined;
      const status = answer?.$metadata.httpStatusCode;
      if (status === 412 || status === 409 || answer?.name === 'NoSuchKey') return false;
      throw this.failure('write', error);
    }
  }

  private failure(verb: string, error: unknown): Error {
    const code = error instanceof S3ServiceException ? `: ${error.name}` : '';
    const Failure = mayPass(error) ? RosterUnavailable : Error;
    return new Failure(`Cannot ${verb} the roster s3://${this.object.Bucket}/${this.object.Key}${code}`, {
      cause: error,
    });
  }
}

/** Whether the same request may work later, with no change to the settings. */
function mayPass(error: unknown): boolean {
  const { name, code, $metadata } = Object(error) as Partial<S3ServiceException & NodeJS.ErrnoException>;
  const status = $metadata?.httpStatusCode ?? 0;
  const isBusy = status === 408 || status === 429 || (status >= 500 && status !== 501);
  return isBusy || TIMEOUTS.has(name) || NETWORK_FAULTS.has(code);
}

function deadline(ms: number): { abortSignal: AbortSignal } {
  return { abortSignal: AbortSignal.timeout(ms) };
}
