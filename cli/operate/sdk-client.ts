// S3 through the AWS SDK, so that `warm`, `doctor` and the canary meet what a user's program meets. Nothing else loads it.
import { Readable } from 'node:stream';
import * as sdk from '@aws-sdk/client-s3';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import type { Headers } from '../../lib/http/message.ts';
import { type ObjectAddress, percentDecodeLoosely } from '../../lib/s3/target.ts';
import { type Answer, Client, type Connection, Refused, readAnswer } from './client.ts';

export type GetOptions = Partial<sdk.GetObjectRequest>;
export type PutOptions = Partial<sdk.PutObjectRequest>;

export interface Listed extends ObjectAddress {
  size: number;
}

export interface Version extends ObjectAddress {
  versionId?: string | undefined;
}

type Command<Input extends sdk.ServiceInputTypes, Output extends sdk.ServiceOutputTypes> = sdk.$Command<
  Input,
  Output,
  sdk.S3ClientResolvedConfig,
  sdk.ServiceInputTypes,
  sdk.ServiceOutputTypes
>;

/** Each call throws Refused unless the answer is a success, and Unanswered if there is none. */
export class SdkClient extends Client {
  private readonly s3: sdk.S3Client;

  constructor(connection: Connection) {
    super(connection);
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    // Node would give each address of a distant host only 250 ms.
    const agent = { maxSockets: Infinity, autoSelectFamilyAttemptTimeout: 2000 };
    this.s3 = new sdk.S3Client({
      endpoint: connection.endpoint.origin,
      region: connection.region,
      credentials: { ...connection.key },
      forcePathStyle: true,
      requestHandler: { httpAgent: agent, httpsAgent: agent },
      // A profile must not send the SDK to instance metadata, or to an endpoint other than the one that was named.
      defaultsMode: 'legacy',
      useFipsEndpoint: false,
      useDualstackEndpoint: false,
      disableS3ExpressSessionAuth: true,
    });
  }

  async get(object: ObjectAddress, options: GetOptions = {}): Promise<Answer> {
    const { output, ...answer } = await this.run('GET', new sdk.GetObjectCommand({ ...named(object), ...options }));
    // The SDK compares a checksum only while the body is read.
    return Promise.resolve(output.Body?.transformToByteArray()).then(
      () => answer,
      (objection: Error) => ({ ...answer, objection }),
    );
  }

  head(object: ObjectAddress): Promise<Answer> {
    return this.run('HEAD', new sdk.HeadObjectCommand({ ...named(object), ChecksumMode: 'ENABLED' }));
  }

  put(object: ObjectAddress, Body: Buffer, options: PutOptions): Promise<Answer> {
    return this.run('PUT', new sdk.PutObjectCommand({ ...named(object), Body, ...options }));
  }

  delete(object: Version): Promise<Answer> {
    return this.run('DELETE', new sdk.DeleteObjectCommand({ ...named(object), VersionId: object.versionId }));
  }

  async presign(object: ObjectAddress, options: GetOptions): Promise<URL> {
    return new URL(await getSignedUrl(this.s3, new sdk.GetObjectCommand({ ...named(object), ...options })));
  }

  async notifications(Bucket: string): Promise<sdk.NotificationConfiguration> {
    return (await this.run('GET', new sdk.GetBucketNotificationConfigurationCommand({ Bucket }))).output;
  }

  /** Every object whose key starts with that of `prefix`. */
  async *listObjects(prefix: ObjectAddress): AsyncGenerator<Listed> {
    let ContinuationToken: string | undefined;
    do {
      const page = await this.list(new sdk.ListObjectsV2Command({ ...under(prefix), ContinuationToken }));
      for (const { Key, Size = 0 } of page.Contents ?? []) yield { ...prefix, key: keyIn(page, Key), size: Size };
      ContinuationToken = page.NextContinuationToken;
    } while (ContinuationToken);
  }

  /** The first 1,000 versions and delete markers under a prefix. */
  async listVersions(prefix: ObjectAddress): Promise<Version[]> {
    const page = await this.list(new sdk.ListObjectVersionsCommand(under(prefix)));
    const all = [...(page.Versions ?? []), ...(page.DeleteMarkers ?? [])];
    return all.map(({ Key, VersionId }) => ({ ...prefix, key: keyIn(page, Key), versionId: VersionId }));
  }

  /** The SDK would take any other document for an empty listing. */
  private async list<Input extends sdk.ServiceInputTypes, Page extends sdk.ServiceOutputTypes>(
    command: Command<Input, Page>,
  ): Promise<Page> {
    const { output, body } = await this.run('GET', command);
    if (/<List(Bucket|Versions)Result/.test(body.toString())) return output;
    throw new Error(`${this.connection.endpoint.origin} did not answer with an S3 listing`);
  }

  private async run<Input extends sdk.ServiceInputTypes, Output extends sdk.ServiceOutputTypes>(
    method: string,
    command: Command<Input, Output>,
  ): Promise<Answer & { output: Output }> {
    let latest: Answer | undefined;
    // Next to the socket, this sees the answer before the SDK drops its headers.
    command.middlewareStack.add(
      (next) => async (request) => {
        latest = undefined;
        const result = await next(request);
        const response = result.response as { statusCode: number; headers: Headers; body: Readable };
        latest = await readAnswer({ ...response, status: response.statusCode });
        // This keeps the SDK from repeating a request to slow down, since `patiently` knows which are worth it.
        if (latest.status === 429 || (latest.status === 503 && latest.body.includes('SlowDown')))
          throw new Error('Busy');
        response.body = Readable.from([latest.body], { objectMode: false });
        return result;
      },
      { step: 'deserialize', priority: 'low' },
    );
    let outcome: PromiseSettledResult<Output> | undefined;
    const answer = await this.patiently(method, async (abortSignal) => {
      [outcome] = await Promise.allSettled([this.s3.send(command, { abortSignal })]);
      return latest ?? Promise.reject((outcome as PromiseRejectedResult).reason);
    });
    if (answer.status >= 300) throw new Refused(answer);
    if (outcome?.status === 'fulfilled') return { ...answer, output: outcome.value };
    throw new Error('The AWS SDK cannot read the answer', { cause: outcome?.reason });
  }
}

/** For a request that may well be refused. */
export function orRefusal(answer: Promise<Answer>): Promise<Answer> {
  return answer.catch((error: unknown) => (error instanceof Refused ? error.answer : Promise.reject(error)));
}

function named({ bucket, key }: ObjectAddress): { Bucket: string; Key: string } {
  return { Bucket: bucket, Key: key };
}

/** The keys are asked for encoded, because XML cannot hold every character that a key can. */
function under({ bucket, key }: ObjectAddress): sdk.ListObjectsV2Request {
  return { Bucket: bucket, Prefix: key, EncodingType: 'url' };
}

function keyIn(page: { EncodingType?: string | undefined }, text = ''): string {
  return page.EncodingType === 'url' ? percentDecodeLoosely(text.replaceAll('+', ' ')) : text;
}
