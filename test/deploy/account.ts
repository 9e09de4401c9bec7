// As much of an AWS account as the deployed code calls, on loopback. Each call is judged by the template's own policies.
import { randomBytes } from 'node:crypto';
import { type HttpHandler, type HttpRequest, jsonResponse } from '../../lib/http/message.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { errorResponse, S3Error } from '../../lib/s3/errors.ts';
import { listen } from '../../lib/s3/server.ts';
import { MemoryS3 } from '../../sandbox/s3/memory-s3.ts';
import { SANDBOX_KEY, sandboxHandler } from '../../sandbox/s3/server.ts';
import { RawClient } from '../rig/client.ts';
import { startSecretsManager } from './secrets-manager.ts';
import { type Json, REGION, type Template } from './template.ts';

const LOOPBACK = { address: { host: '127.0.0.1', port: 0 } };
const randomText = () => randomBytes(20).toString('hex');

/** By method and subresource, after "Required permissions for Amazon S3 API operations". */
const OBJECT_ACTIONS: Record<string, string> = {
  GET: 'GetObject',
  'GET versionId': 'GetObjectVersion',
  'GET tagging': 'GetObjectTagging',
  'GET uploadId': 'ListMultipartUploadParts',
  PUT: 'PutObject',
  'PUT tagging': 'PutObjectTagging',
  'PUT uploadId': 'PutObject',
  'POST uploads': 'PutObject',
  'POST uploadId': 'PutObject',
  DELETE: 'DeleteObject',
  'DELETE versionId': 'DeleteObjectVersion',
  'DELETE uploadId': 'AbortMultipartUpload',
};
const BUCKET_ACTIONS: Record<string, string> = {
  GET: 'ListBucket',
  'GET uploads': 'ListBucketMultipartUploads',
  'GET versions': 'ListBucketVersions',
  'GET notification': 'GetBucketNotification',
};

function s3Call({ method, path, query }: HttpRequest) {
  const params = new URLSearchParams(query);
  const parts = ['tagging', 'uploads', 'uploadId', 'versionId', 'versions', 'notification', 'policy'].filter((name) =>
    params.has(name),
  );
  const operation = [method === 'HEAD' ? 'GET' : method, ...parts].join(' ');
  const name = decodeURIComponent(path.slice(1)).replace(/^([^/]+)\/$/, '$1');
  const action = (name.includes('/') ? OBJECT_ACTIONS : BUCKET_ACTIONS)[operation] ?? `Unknown(${operation})`;
  return { action: `s3:${action}`, resource: `arn:aws:s3:::${name}` };
}

/** What the template has subscribed for a bucket. */
function notificationsOf(template: Template, bucketArn: string) {
  const { QueueConfigurations = [] } =
    template.all('Custom::S3BucketNotifications').find(({ BucketName }) => bucketArn.endsWith(`:${BucketName}`))
      ?.NotificationConfiguration ?? {};
  const rules = QueueConfigurations.map(
    ({ QueueArn, Events }: Json) =>
      `<QueueConfiguration><Queue>${QueueArn}</Queue><Event>${Events}</Event></QueueConfiguration>`,
  );
  return {
    status: 200,
    headers: {},
    body: Buffer.from(`<NotificationConfiguration>${rules.join('')}</NotificationConfiguration>`),
  };
}

/** Fills the template's secrets as CloudFormation would, and returns their values. */
function generateSecrets(template: Template, secrets: { put(id: string, value: unknown): void }): Json[] {
  return template.ids('AWS::SecretsManager::Secret').map((id) => {
    const { SecretStringTemplate, GenerateStringKey } = template.one(
      'AWS::SecretsManager::Secret',
      id,
    ).GenerateSecretString;
    const value = GenerateStringKey
      ? { ...JSON.parse(SecretStringTemplate), [GenerateStringKey]: randomText() }
      : randomText();
    secrets.put(template.resolve({ Ref: id }), value);
    return value;
  });
}

export async function startAccount(template: Template) {
  const identities = template.ids('AWS::IAM::Role').map((id) => ({
    role: template.resolve({ 'Fn::GetAtt': [id, 'Arn'] }) as string,
    accessKeyId: `ASIA${randomText()}`,
    secretAccessKey: randomText(),
    sessionToken: randomText(),
  }));
  const calls: { role: string; action: string; resource: string; allowed: boolean }[] = [];
  /** A caller that is no role is the account's owner. */
  const judge = (authorization: string, action: string, resource: string) => {
    const { role } = identities.find(({ accessKeyId }) => authorization.includes(accessKeyId)) ?? {};
    const allowed = !role || template.allows(role, action, resource);
    if (role) calls.push({ role, action, resource, allowed });
    return allowed;
  };

  const notifications: unknown[] = [];
  const notify = async (notification: unknown) => void notifications.push(notification);
  const store = sandboxHandler(new MemoryS3(), notify, [SANDBOX_KEY, ...identities]);
  const faults = {
    /** Which requests get a 500. */
    when: (_request: HttpRequest) => false,
    /** Whether long bodies break off halfway. */
    cutting: false,
  };
  const guarded: HttpHandler = async (request) => {
    if (faults.when(request)) return errorResponse(new S3Error('InternalError', 'A fault'), request.method);
    const { action, resource } = s3Call(request);
    const authorization = request.headers.authorization ?? '';
    const denial = errorResponse(new S3Error('AccessDenied', 'Access Denied'), request.method);
    if (!judge(authorization, action, resource)) return denial;
    if (action === 's3:GetBucketNotification') return notificationsOf(template, resource);
    const response = await store(request);
    const { body } = response;
    if (faults.cutting && Buffer.isBuffer(body) && body.length > MiB) {
      response.body = (write) => write(body.subarray(0, body.length / 2)).then(() => Promise.reject(new Error('Cut')));
    }
    // S3 admits that a key is missing only to those who may list its bucket.
    return response.status !== 404 || judge(authorization, 's3:ListBucket', resource.split('/')[0]) ? response : denial;
  };
  const s3 = await listen(guarded, LOOPBACK);
  const owner = new RawClient(s3.url, SANDBOX_KEY);
  for (const id of template.ids('AWS::S3::Bucket')) await owner.put(template.resolve({ Ref: id }));

  const secrets = await startSecretsManager((who, id) => judge(who, 'secretsmanager:GetSecretValue', id));
  const generated = generateSecrets(template, secrets);
  const clientKey = generated.find((value) => value.access === 'admin');

  const ecsAgent = await listen(async ({ path }) => {
    const identity = identities.find(({ accessKeyId }) => path === `/${accessKeyId}`);
    if (!identity) return jsonResponse(200, { Networks: [{ NetworkMode: 'awsvpc', IPv4Addresses: ['127.0.0.1'] }] });
    const { accessKeyId: AccessKeyId, secretAccessKey: SecretAccessKey, sessionToken: Token } = identity;
    return jsonResponse(200, { AccessKeyId, SecretAccessKey, Token, Expiration: new Date(Date.now() + 3_600_000) });
  }, LOOPBACK);

  return {
    owner,
    calls,
    faults,
    secrets,
    notifications,
    clientKey,
    accessKeys: generated.filter((value) => value.accessKeyId),
    /** Nothing of these may be logged. */
    confidential: [
      ...generated.map((value) => value.secretAccessKey ?? value),
      ...identities.flatMap((it) => [it.secretAccessKey, it.sessionToken]),
    ] as string[],
    /** What the platform adds to the template's environment, and the endpoints that lead here. */
    environment(platform: 'lambda' | 'ecs', role: string, given: Record<string, string>) {
      const identity = identities.find((candidate) => candidate.role === role);
      const lambda = {
        AWS_ACCESS_KEY_ID: identity?.accessKeyId,
        AWS_SECRET_ACCESS_KEY: identity?.secretAccessKey,
        AWS_SESSION_TOKEN: identity?.sessionToken,
      };
      const ecs = {
        AWS_CONTAINER_CREDENTIALS_FULL_URI: `${ecsAgent.url}/${identity?.accessKeyId}`,
        ECS_CONTAINER_METADATA_URI_V4: `${ecsAgent.url}/v4/container`,
      };
      return {
        ...given,
        ...(platform === 'lambda' ? lambda : ecs),
        AWS_REGION: REGION,
        AWS_EC2_METADATA_DISABLED: 'true',
        AWS_ENDPOINT_URL: secrets.url,
        UPSTREAM_ENDPOINT: given.UPSTREAM_ENDPOINT ?? s3.url,
        ...(given.FLEET_ROSTER_REGION && { FLEET_ROSTER_ENDPOINT: s3.url }),
      };
    },
    async close() {
      secrets.close();
      await Promise.all([s3.close(), ecsAgent.close()]);
    },
  };
}

export type Account = Awaited<ReturnType<typeof startAccount>>;
