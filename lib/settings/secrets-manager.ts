import { GetSecretValueCommand, SecretsManagerClient } from '@aws-sdk/client-secrets-manager';

/** A request may be waiting for the answer. */
const TIMEOUT_MS = 3000;

export type Stage = 'AWSCURRENT' | 'AWSPREVIOUS';

export interface SecretVersion {
  text: string;
  createdAt: number;
}

const clients = new Map<string | undefined, SecretsManagerClient>();

/** Undefined if the secret has no such version. */
export async function readSecret(id: string, stage: Stage): Promise<SecretVersion | undefined> {
  try {
    const { SecretString = '', CreatedDate } = await clientFor(id).send(
      new GetSecretValueCommand({ SecretId: id, VersionStage: stage }),
      { abortSignal: AbortSignal.timeout(TIMEOUT_MS) },
    );
    return { text: SecretString.trim(), createdAt: CreatedDate?.getTime() ?? 0 };
  } catch (error) {
    if ((error as Error).name === 'ResourceNotFoundException') return undefined;
    throw error;
  }
}

/** An ARN names its region. A bare name is in the region that the SDK finds in the environment. */
function clientFor(id: string): SecretsManagerClient {
  const region = /^arn:[^:]+:secretsmanager:([^:]+):/.exec(id)?.[1];
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  const client = clients.get(region) ?? new SecretsManagerClient(region ? { region } : {});
  clients.set(region, client);
  return client;
}
