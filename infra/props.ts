import type * as acm from 'aws-cdk-lib/aws-certificatemanager';
import type * as ec2 from 'aws-cdk-lib/aws-ec2';
import type * as iam from 'aws-cdk-lib/aws-iam';
import type * as kms from 'aws-cdk-lib/aws-kms';
import type * as s3 from 'aws-cdk-lib/aws-s3';
import type * as secretsmanager from 'aws-cdk-lib/aws-secretsmanager';
import type * as sns from 'aws-cdk-lib/aws-sns';
import type { CanaryCheck } from '../lib/deployment/canary.ts';

/** The settings that a deployment leaves to its user. The others follow from the props. */
export const STACK_SETTINGS = [
  'ACCESS_LOG',
  'CACHE_ENABLED',
  'CACHE_IGNORED_PARAMS',
  'CACHE_MAX_ENTRIES',
  'CACHE_MAX_OBJECT_SIZE_BYTES',
  'CACHE_BLOCK_SIZE_BYTES',
  'CACHE_LOCAL_SIZE_BYTES',
  'CACHE_TTL_SECONDS',
  'CACHE_TTI_SECONDS',
  'CACHE_NEGATIVE_TTL_SECONDS',
  'CACHE_PREFETCH',
  'CACHE_REVALIDATE',
  'CACHE_RULES',
  'CACHE_SHARDS',
  'CACHE_STALE_IF_ERROR_SECONDS',
  'CLIENT_ROLES_HOSTS',
  'CLIENT_ROLES_STS_ENDPOINT',
  'CLIENT_SIGNATURE_V2',
  'CLIENT_TIMEOUT_SECONDS',
  'FLEET_TLS',
  'FLEET_HANDOVER_SECONDS',
  'HTTP_PROXY',
  'HTTPS_PROXY',
  'LOG_LEVEL',
  'MAX_REQUESTS',
  'NO_PROXY',
  'OTEL_GRPC_ENDPOINT_URL',
  'OTEL_METRIC_EXPORT_INTERVAL',
  'OTEL_TRACE_RATIO',
  'PUBLIC_PREFIXES',
  'SECRETS_REFRESH_SECONDS',
  'UPSTREAM_ANONYMOUS',
  'UPSTREAM_HEDGE_RATIO',
  'UPSTREAM_ROUTES',
  'UPSTREAM_TIMEOUT_SECONDS',
  'VIRTUAL_HOST_DOMAINS',
] as const;

export type StackSetting = (typeof STACK_SETTINGS)[number];

/** S3 in another region, or another S3-compatible store. The stack cannot subscribe to its events. */
export interface RemoteStore {
  /** The region to sign for. Required without `endpoint`. @default 'us-east-1' */
  readonly region?: string | undefined;
  /** The URL of a store that is not AWS S3. */
  readonly endpoint?: string | undefined;
  /** JSON with `accessKeyId` and `secretAccessKey`. Required with `endpoint`, unless UPSTREAM_ANONYMOUS is set. @default the stack's IAM roles */
  readonly key?: secretsmanager.ISecret | undefined;
}

export interface PrivateEndpointOptions {
  /** Who may connect. @default the VPC's address range */
  readonly allowFrom?: readonly ec2.IPeer[] | undefined;
  /** Serves HTTPS on port 443. Point a name of the certificate at the load balancer. @default HTTP on port 80 */
  readonly certificate?: acm.ICertificate | undefined;
}

/** An IAM role whose holders may use the cache, and what they may do. */
export interface ClientRole {
  /** The role, or the ARN of a role or user. */
  readonly arn: iam.IRole | string;
  /** @default the stack's `access` */
  readonly access?: 'read' | 'write' | 'admin' | undefined;
  /** Each is `bucket/` or `bucket/prefix`. @default every object */
  readonly prefixes?: readonly string[] | undefined;
  /** For all its sessions together, on each front end. @default no limit */
  readonly requestsPerSecond?: number | undefined;
}

export interface S3CacheFleetProps {
  /** The buckets to cache. @default a new bucket, which outlives the stack */
  readonly buckets?: readonly s3.IBucket[] | undefined;
  /** The keys that encrypt the buckets, beyond each one's `encryptionKey`. A new bucket uses the first. */
  readonly kmsKeys?: readonly kms.IKey[] | undefined;
  /** Encrypts the new bucket with a new KMS key, which outlives the stack. @default false */
  readonly newKmsKey?: boolean | undefined;
  /** @default S3 in the stack's region */
  readonly store?: RemoteStore | undefined;
  /** How writes that go around the cache are noticed. @default 'notifications', or 'none' with `store` */
  readonly events?: 'notifications' | 'eventbridge' | 'none' | undefined;

  /** With 'read', no client and no role of the cache can change a cached bucket. @default 'write' */
  readonly access?: 'read' | 'write' | undefined;
  /** Clients that use their IAM identity in place of an access key. @default none */
  readonly clientRoles?: readonly (ClientRole | iam.IRole | string)[] | undefined;

  /** The public endpoint. @default 'function-url' */
  readonly endpoint?: 'function-url' | 'web-function' | 'none' | undefined;
  /** How the Function URL answers. @default 'stream' */
  readonly invokeMode?: 'stream' | 'buffered' | undefined;
  /** Caps the Function URL's concurrency, or the Web Function's environments. @default no cap */
  readonly maxConcurrency?: number | undefined;
  /** Adds an internal load balancer before tasks that run `serve`. @default false */
  readonly privateEndpoint?: boolean | PrivateEndpointOptions | undefined;

  /** It must reach S3, ECR, CloudWatch Logs and Secrets Manager. @default a new VPC over two zones */
  readonly vpc?: ec2.IVpc | undefined;
  /** Private subnets in two zones or more. @default the VPC's private subnets */
  readonly vpcSubnets?: ec2.SubnetSelection | undefined;
  /** Of a new VPC: 2 survives the loss of a zone, and 1 costs half. @default 2 */
  readonly natGateways?: number | undefined;

  /** @default 2, or `maxNodes` if that is less */
  readonly minNodes?: number | undefined;
  /** @default three times `minNodes` */
  readonly maxNodes?: number | undefined;
  /** Fargate CPU units of a node. @default 1024 */
  readonly nodeCpu?: number | undefined;
  /** The size of the cache follows from it. @default 8192 */
  readonly nodeMemoryMiB?: number | undefined;
  /** The size of each node's cache on its task's ephemeral storage, from 1 to 188. @default no disk */
  readonly nodeDiskGiB?: number | undefined;

  /** Runs the cache, answers from the store, and compares. @default false */
  readonly dryRun?: boolean | undefined;
  /** Checks the deployment every five minutes, and raises an alarm if it does not work. @default true */
  readonly canary?: boolean | undefined;
  /** Checks that the canary leaves out, for a limit that you have accepted. @default none */
  readonly canarySkip?: readonly CanaryCheck[] | undefined;
  /** The name by which the canary reaches a private endpoint with a certificate. @default it does not check that one */
  readonly canaryHost?: string | undefined;
  /** Subscribed to the alarms. */
  readonly alarmEmail?: string | undefined;
  /** Its policy must let CloudWatch publish. @default a new topic */
  readonly alarmTopic?: sns.ITopic | undefined;
  /** One of the periods that CloudWatch Logs offers, such as `RetentionDays.ONE_YEAR`. @default 30 */
  readonly logRetention?: number | undefined;
  /** Given to every function and task. They are part of the template, so they may hold no secret. */
  readonly settings?: Partial<Record<StackSetting, string>> | undefined;
}
