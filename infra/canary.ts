import { Annotations, Duration } from 'aws-cdk-lib';
import { Metric } from 'aws-cdk-lib/aws-cloudwatch';
import * as ec2 from 'aws-cdk-lib/aws-ec2';
import * as eventbridge from 'aws-cdk-lib/aws-events';
import { LambdaFunction, SqsQueue } from 'aws-cdk-lib/aws-events-targets';
import * as iam from 'aws-cdk-lib/aws-iam';
import * as s3 from 'aws-cdk-lib/aws-s3';
import { SqsDestination } from 'aws-cdk-lib/aws-s3-notifications';
import { Construct } from 'constructs';
import { CANARY_METRIC, type CanaryPlan, SCRATCH_PREFIX, type Subscription } from '../lib/deployment/canary.ts';
import { CLOUDWATCH_NAMESPACE } from '../lib/telemetry/definitions.ts';
import { accept } from './accept.ts';
import type { CanaryKeys } from './canary-keys.ts';
import type { Endpoint } from './endpoint.ts';
import type { Events } from './events.ts';
import { bundledFunction } from './functions.ts';
import type { PrivateEndpoint } from './private-endpoint.ts';
import type { Workloads } from './workloads.ts';

const INTERVAL = Duration.minutes(5);
/** Above the canary's own limit on a run, and below the interval, so that runs never overlap. */
const TIMEOUT = Duration.seconds(285);
/** S3's events sometimes take over a minute. */
const EVENT_PATIENCE = Duration.seconds(90);

/** Without these events, readers get old bytes. */
const VITAL_EVENTS = [s3.EventType.OBJECT_CREATED, s3.EventType.OBJECT_REMOVED, s3.EventType.LIFECYCLE_EXPIRATION];

const NO_HOST =
  "The canary does not check the private endpoint, because the load balancer's own name is not in the certificate. " +
  'Set canaryHost to the name that clients use.';

interface CanaryParts {
  keys: CanaryKeys;
  events: Events | undefined;
  outside: Endpoint | undefined;
  inside: PrivateEndpoint | undefined;
}

/** A scheduled function for each endpoint. No resource waits for a run, so a failed check fails no deployment. */
export class Canary extends Construct {
  /** For each function, how many checks of a run failed. */
  readonly failures: Partial<Record<'Public' | 'Private', Metric>> = {};
  private readonly workloads: Workloads;
  private readonly keys: CanaryKeys;
  private readonly subscription: Subscription | undefined;

  constructor(scope: Construct, id: string, workloads: Workloads, { keys, events, outside, inside }: CanaryParts) {
    super(scope, id);
    this.workloads = workloads;
    this.keys = keys;
    this.subscription = events && this.subscribeScratch(events);
    // A Function URL can be reached only over the internet, to which the VPC may have no way.
    if (outside) this.addFunction('Public', outside.url, undefined);
    if (!inside) return;

    const { canaryHost } = workloads.options;
    const hasCertificate = inside.url.startsWith('https:');
    if (hasCertificate && !canaryHost) {
      Annotations.of(this).addWarningV2('s3-cache-fleet:noCanaryHost', NO_HOST);
      if (!outside && events) this.addFunction('Private', undefined, undefined);
      return;
    }
    const { vpc } = workloads.network;
    const group = new ec2.SecurityGroup(this, 'Group', { vpc, description: 'S3 cache: canary' });
    inside.loadBalancer.connections.allowFrom(group, ec2.Port.tcp(hasCertificate ? 443 : 80), 'The canary');
    this.addFunction('Private', canaryHost ? `https://${canaryHost}` : inside.url, group);
  }

  /** Sends the scratch objects' events the way that the cached buckets' go. The roster's own are left out. */
  private subscribeScratch({ queue }: Events): Subscription {
    const { options, storage } = this.workloads;
    const { roster } = storage;
    if (options.events === 'notifications') {
      roster.addObjectCreatedNotification(new SqsDestination(queue), { prefix: SCRATCH_PREFIX });
      return { queueArn: queue.queueArn, events: VITAL_EVENTS };
    }
    roster.enableEventBridgeNotification();
    new eventbridge.Rule(this, 'Scratch', {
      eventPattern: {
        source: ['aws.s3'],
        detailType: ['Object Created'],
        detail: { bucket: { name: [roster.bucketName] }, object: { key: eventbridge.Match.prefix(SCRATCH_PREFIX) } },
      },
      targets: [new SqsQueue(queue)],
    });
    return 'eventbridge';
  }

  private addFunction(id: 'Public' | 'Private', url: string | undefined, group: ec2.SecurityGroup | undefined): void {
    const { workloads, keys, subscription } = this;
    const { service, storage, options } = workloads;
    const scope = new Construct(this, id);
    const { role, logGroup } = workloads.identity(scope, 'lambda');
    const allow = (action: string, resources: string[]): void =>
      void role.addToPolicy(new iam.PolicyStatement({ actions: [action], resources }));
    allow('secretsmanager:GetSecretValue', keys.arns);
    const bucketArns = storage.buckets.map(({ bucketArn }) => bucketArn);
    if (subscription) allow('s3:GetBucketNotification', bucketArns);
    storage.grantScratch(role, true);
    accept(role, { IAM5: 'The canary names its scratch objects at random.' });

    const plan: CanaryPlan = {
      service,
      endpoint: id === 'Public' ? 'public' : 'private',
      url,
      readerSecret: keys.readerArn,
      writerSecret: keys.writerArn,
      subscription,
      routed: storage.routedBuckets(),
      eventTimeoutMs: EVENT_PATIENCE.toMilliseconds(),
      skip: options.canarySkip ?? [],
    };
    const workload = { role, logGroup, environment: { CANARY_PLAN: JSON.stringify(plan) } };
    const shape = { handler: 'canary.handler', memorySize: 256, timeout: TIMEOUT };
    const fn = bundledFunction(scope, workloads, workload, shape, group);
    // The next run is the retry.
    fn.configureAsyncInvoke({ retryAttempts: 0, maxEventAge: INTERVAL });
    new eventbridge.Rule(scope, 'Schedule', {
      schedule: eventbridge.Schedule.rate(INTERVAL),
      targets: [new LambdaFunction(fn, { maxEventAge: INTERVAL })],
    });
    this.failures[id] = new Metric({
      namespace: CLOUDWATCH_NAMESPACE,
      metricName: CANARY_METRIC,
      dimensionsMap: { service, endpoint: plan.endpoint },
      statistic: 'Maximum',
      period: INTERVAL,
      label: `${id} endpoint`,
    });
  }
}
