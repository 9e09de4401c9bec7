import * as secretsmanager from 'aws-cdk-lib/aws-secretsmanager';
import { Construct } from 'constructs';
import { PROBE_PREFIX, SCRATCH_PREFIX } from '../lib/deployment/canary.ts';
import { accept } from './accept.ts';
import type { Storage } from './storage.ts';

/** The canary's access keys. There are two, so that the one which reaches users' buckets cannot write. */
export class CanaryKeys extends Construct {
  readonly readerArn: string;
  readonly writerArn: string | undefined;
  readonly arns: string[];

  constructor(scope: Construct, id: string, storage: Storage) {
    super(scope, id);
    const scratch = `${storage.roster.bucketName}/${SCRATCH_PREFIX}`;
    const buckets = [...storage.buckets.map(({ bucketName }) => bucketName), ...storage.routedBuckets()];
    // The scratch prefix keeps the list from being empty where the stack knows of no bucket.
    this.readerArn = this.add('Reader', 'read', [scratch, ...buckets.map((bucket) => `${bucket}/${PROBE_PREFIX}`)]);
    this.writerArn = storage.hasScratch ? this.add('Writer', 'write', [scratch]) : undefined;
    this.arns = [this.readerArn, this.writerArn ?? []].flat();
  }

  /** Other prefixes make CloudFormation generate the secret anew, which the front ends and the canary pick up. */
  private add(id: string, access: 'read' | 'write', prefixes: string[]): string {
    const secret = new secretsmanager.Secret(this, id, {
      description: `S3 cache: the access key with which the canary may ${access}`,
      generateSecretString: {
        secretStringTemplate: JSON.stringify({ accessKeyId: `S3CACHECANARY${id.toUpperCase()}`, access, prefixes }),
        generateStringKey: 'secretAccessKey',
        passwordLength: 40,
        excludePunctuation: true,
      },
    });
    accept(secret, { SMG4: "It reaches only the canary's own prefixes. A new value is picked up live." });
    return secret.secretArn;
  }
}
