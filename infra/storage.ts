import { Duration, RemovalPolicy, Stack } from 'aws-cdk-lib';
import * as iam from 'aws-cdk-lib/aws-iam';
import * as kms from 'aws-cdk-lib/aws-kms';
import * as s3 from 'aws-cdk-lib/aws-s3';
import { Construct } from 'constructs';
import { SCRATCH_PREFIX } from '../lib/deployment/canary.ts';
import { accept } from './accept.ts';
import type { Options } from './options.ts';
import { routesByRole, routesOf } from './settings.ts';

const ROSTER_KEY = 'roster.json';

/** `fill` is what a node needs. `read` and `write` are what a front end passes on for its clients. */
export type DataAccess = 'none' | 'fill' | 'read' | 'write';

/** S3 leaves the tag count and the lock out of its answer to a caller who may not read them. */
const READ_OBJECTS = [
  'GetObject',
  'GetObjectVersion',
  'GetObjectTagging',
  'GetObjectVersionTagging',
  'GetObjectRetention',
  'GetObjectLegalHold',
];

const CLIENTS_READ = {
  bucket: [
    'ListBucket',
    'ListBucketVersions',
    'ListBucketMultipartUploads',
    'GetBucketLocation',
    'GetBucketVersioning',
  ],
  objects: [
    ...READ_OBJECTS,
    ...['GetObjectAttributes', 'GetObjectVersionAttributes', 'GetObjectAcl', 'GetObjectVersionAcl'],
    ...['GetObjectAnnotation', 'GetObjectVersionAnnotation', 'ListObjectAnnotations', 'ListObjectVersionAnnotations'],
  ],
  key: ['Decrypt'],
};

/** Without ListBucket, S3 answers 403 for a missing key. No role may change a bucket's settings, or lock an object. */
const ACTIONS = {
  fill: { bucket: ['ListBucket', 'ListBucketVersions'], objects: READ_OBJECTS, key: ['Decrypt'] },
  read: CLIENTS_READ,
  write: {
    bucket: CLIENTS_READ.bucket,
    objects: [
      ...CLIENTS_READ.objects,
      ...['PutObject', 'PutObjectAcl', 'PutObjectVersionAcl', 'PutObjectTagging', 'PutObjectVersionTagging'],
      ...['DeleteObject', 'DeleteObjectVersion', 'DeleteObjectTagging', 'DeleteObjectVersionTagging'],
      // A copy takes its source's annotations along.
      ...[
        'PutObjectAnnotation',
        'PutObjectVersionAnnotation',
        'DeleteObjectAnnotation',
        'DeleteObjectVersionAnnotation',
      ],
      ...['AbortMultipartUpload', 'ListMultipartUploadParts', 'GetIncompleteUpload', 'RestoreObject'],
    ],
    key: ['Decrypt', 'GenerateDataKey'],
  },
};

const PRIVATE_BUCKET = { blockPublicAccess: s3.BlockPublicAccess.BLOCK_ALL, enforceSSL: true };

/** The users' buckets and the roster, and who may do what with them. */
export class Storage extends Construct {
  /** Empty for a store that is reached with a key of its own. */
  readonly buckets: readonly s3.IBucket[];
  readonly roster: s3.Bucket;
  /** Whether the canary writes to the roster's bucket. The cache of a store elsewhere would look for it there. */
  readonly hasScratch: boolean;
  readonly environment: Record<string, string>;
  /** What front ends need to know beyond `environment`. */
  readonly frontEndEnvironment: Record<string, string>;
  private readonly keys: readonly kms.IKey[];
  private readonly options: Options;
  private readonly region: string;

  constructor(scope: Construct, id: string, options: Options) {
    super(scope, id);
    const { store, kmsKeys = [] } = options;
    this.options = options;
    this.hasScratch = options.canary && !store;
    this.region = store ? (store.region ?? 'us-east-1') : Stack.of(this).region;
    this.buckets = options.buckets ?? (store ? [] : [this.newBucket(kmsKeys[0])]);
    this.keys = [...new Set([...kmsKeys, ...this.buckets.flatMap(({ encryptionKey }) => encryptionKey ?? [])])];

    this.roster = new s3.Bucket(this, 'Roster', {
      ...PRIVATE_BUCKET,
      encryption: s3.BucketEncryption.S3_MANAGED,
      removalPolicy: RemovalPolicy.DESTROY,
      autoDeleteObjects: true,
      // For what a canary that failed could not remove.
      ...(this.hasScratch && { lifecycleRules: [{ prefix: SCRATCH_PREFIX, expiration: Duration.days(1) }] }),
    });
    accept(this.roster, { S1: 'Every node reads the roster each second, and it holds no user data.' });

    this.environment = {
      FLEET_ROSTER: `s3://${this.roster.bucketName}/${ROSTER_KEY}`,
      UPSTREAM_REGION: this.region,
      ...(store && { FLEET_ROSTER_REGION: Stack.of(this).region }),
      ...(store?.endpoint && { UPSTREAM_ENDPOINT: store.endpoint }),
      ...(store?.key && { UPSTREAM_KEY_SECRET: store.key.secretArn }),
    };
    const names = [...this.buckets.map(({ bucketName }) => bucketName), ...this.routedBuckets()];
    this.frontEndEnvironment = {
      // The client keys' secret cannot change, and IAM does not limit a store's own key. So the front ends refuse too.
      ...(options.access === 'read' && { WRITABLE_PREFIXES: `${this.roster.bucketName}/${SCRATCH_PREFIX}` }),
      // In place of the right to CreateBucket, which in us-east-1 resets the ACL of a bucket that exists.
      ...(options.access === 'write' && names.length > 0 && { EXISTING_BUCKETS: names.join(',') }),
    };
  }

  /** Everybody may rewrite the roster, since a writer removes a node that it cannot reach. */
  grant(role: iam.Role, access: DataAccess): void {
    allow(role, 's3', ['ListBucket'], [this.roster.bucketArn]);
    allow(role, 's3', ['GetObject', 'PutObject'], [this.roster.arnForObjects(ROSTER_KEY)]);
    if (access === 'none') return;
    this.grantScratch(role, access !== 'fill');
    const { bucket, objects, key } = ACTIONS[access];
    const bucketArns = [
      ...this.buckets.map(({ bucketArn }) => bucketArn),
      ...this.routedBuckets().map((name) => `arn:${Stack.of(this).partition}:s3:::${name}`),
    ];
    allow(role, 's3', bucket, bucketArns);
    allow(
      role,
      's3',
      objects,
      bucketArns.map((arn) => `${arn}/*`),
    );
    const regions = new Set([this.region, ...routesByRole(this.options).map(({ region }) => region || this.region)]);
    const viaS3 = { StringEquals: { 'kms:ViaService': [...regions].map((region) => `s3.${region}.amazonaws.com`) } };
    const keyArns = this.keys.map(({ keyArn }) => keyArn);
    allow(role, 'kms', key, keyArns, viaS3);
    const routeSecrets = routesOf(this.options).flatMap(({ keySecret }) => keySecret || []);
    allow(role, 'secretsmanager', ['GetSecretValue'], routeSecrets);
    this.options.store?.key?.grantRead(role);
    accept(role, { IAM5: 'The cache serves every object of the named buckets.' });
  }

  /** The clean-up lists versions, so it also deletes by version. */
  grantScratch(role: iam.Role, mayWrite: boolean): void {
    if (!this.hasScratch) return;
    const writes = mayWrite ? ['PutObject', 'DeleteObject', 'DeleteObjectVersion'] : [];
    allow(role, 's3', ['GetObject', ...writes], [this.roster.arnForObjects(`${SCRATCH_PREFIX}*`)]);
    if (mayWrite) allow(role, 's3', ['ListBucketVersions'], [this.roster.bucketArn]);
  }

  /** Those of UPSTREAM_ROUTES that are reached with the stack's roles. */
  routedBuckets(): string[] {
    return routesByRole(this.options).flatMap(({ buckets }) =>
      buckets.map((name) => name.replace(/^\s*(s3:\/\/)?|\/?\s*$/gi, '')),
    );
  }

  private newBucket(givenKey: kms.IKey | undefined): s3.Bucket {
    const removalPolicy = RemovalPolicy.RETAIN;
    const key = this.options.newKmsKey
      ? new kms.Key(this, 'Key', { enableKeyRotation: true, removalPolicy })
      : givenKey;
    const bucket = new s3.Bucket(this, 'Data', {
      ...PRIVATE_BUCKET,
      ...(key ? { encryptionKey: key, bucketKeyEnabled: true } : { encryption: s3.BucketEncryption.S3_MANAGED }),
      lifecycleRules: [{ abortIncompleteMultipartUploadAfter: Duration.days(7) }],
      removalPolicy,
    });
    bucket.policy?.applyRemovalPolicy(removalPolicy);
    accept(bucket, { S1: "Its access log would show only the cache's roles. Bring a bucket of your own to have one." });
    return bucket;
  }
}

function allow(
  role: iam.Role,
  service: string,
  actions: readonly string[],
  resources: string[],
  conditions: Record<string, unknown> = {},
): void {
  if (resources.length === 0) return;
  role.addToPolicy(
    new iam.PolicyStatement({ actions: actions.map((action) => `${service}:${action}`), resources, conditions }),
  );
}
