import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Stack } from 'aws-cdk-lib';
import * as ec2 from 'aws-cdk-lib/aws-ec2';
import * as iam from 'aws-cdk-lib/aws-iam';
import * as s3 from 'aws-cdk-lib/aws-s3';
import { AwsSolutionsChecks } from 'cdk-nag';
import { describe, expect, test, vi } from 'vitest';
import { CONTEXT_NAMES } from '../../infra/context.ts';
import { ephemeralStorageFor, MAX_DISK_GIB } from '../../infra/disk.ts';
import { S3CacheFleet } from '../../infra/index.ts';
import { nodeSizing } from '../../infra/nodes.ts';
import { createStack } from '../../infra/stack.ts';
import { GiB, MiB } from '../../lib/memory/bytes.ts';
import { SCHEMA } from '../../lib/settings/schema.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { newApp, synthesise, templateOf } from './synth.ts';
import type { Json } from './template.ts';

vi.setConfig({ testTimeout: 180_000 });

const run = promisify(execFile);
const KEY = 'arn:aws:kms:us-east-1:123456789012:key/1234abcd-12ab-34cd-56ef-1234567890ab';
const SECRET = 'arn:aws:secretsmanager:us-east-1:123456789012:secret:store-AbCdEf';
const CERTIFICATE = 'arn:aws:acm:us-east-1:123456789012:certificate/1234abcd-12ab-34cd-56ef-1234567890ab';
const TOPIC = 'arn:aws:sns:us-east-1:123456789012:pager';
const APP = 'arn:aws:iam::123456789012:role/app';
const MANY_BUCKETS = Array.from({ length: 25 }, (_, i) => `bucket-${i}`);
const OWN_VPC = {
  vpcId: 'vpc-0123abcd',
  subnetIds: 'subnet-0123abcd,subnet-4567abcd',
  availabilityZones: 'us-east-1a,us-east-1b',
};

const VARIANTS = {
  defaults: {},
  existing: {
    buckets: ' s3://photos/, my.logs',
    kmsKeys: KEY,
    invokeMode: 'Buffered',
    maxConcurrency: '50',
    dryRun: 'yes',
    canary: 'false',
  },
  everything: {
    stackName: 'Other',
    endpoint: 'web-function',
    maxConcurrency: 4,
    privateEndpoint: true,
    events: 'eventbridge',
    newKmsKey: true,
    natGateways: 1,
    minNodes: 3,
    maxNodes: 4,
    nodeCpu: 2048,
    nodeMemoryMiB: 16384,
    nodeDiskGiB: 100,
    FLEET_TLS: 'require',
    alarmEmail: 'ops@example.com',
    CACHE_RULES: [{ prefix: 'photos/tmp/', cache: false }],
  },
  private: {
    ...OWN_VPC,
    buckets: ['photos'],
    events: 'eventbridge',
    endpoint: 'none',
    privateEndpoint: 'TRUE',
    allowFrom: '10.0.0.0/16',
    certificate: CERTIFICATE,
    clientRoles: `${APP}, ${APP}2`,
    CLIENT_ROLES_HOSTS: 'cache.example.com',
    canaryHost: 'cache.example.com',
    canarySkip: 'odd-keys, hits',
  },
  otherRegion: { buckets: 'photos', storeRegion: 'eu-west-1', kmsKeys: KEY },
  otherStore: { storeEndpoint: 'https://store.example.com/', storeKeySecret: SECRET, access: 'read' },
  readOnly: {
    buckets: MANY_BUCKETS,
    kmsKeys: KEY,
    access: 'read',
    privateEndpoint: true,
    clientRoles: [APP, { arn: `${APP}2`, access: 'admin', prefixes: ['bucket-1/a/'] }],
    alarmTopic: TOPIC,
    logRetention: '365',
    CLIENT_SIGNATURE_V2: 'false',
    HTTPS_PROXY: 'http://proxy.example.com:3128',
    UPSTREAM_ROUTES: [
      { buckets: ['s3://far/'], region: 'eu-west-1' },
      { buckets: ['keyed'], endpoint: 'https://store.example.com', keySecret: SECRET },
      { buckets: ['open'], anonymous: true },
    ],
  },
};

type Variant = keyof typeof VARIANTS;
const NAMES = Object.keys(VARIANTS) as Variant[];
const synthesised: Partial<Record<Variant, ReturnType<typeof synthesise>>> = {};
function variant(name: Variant) {
  synthesised[name] ??= synthesise(VARIANTS[name]);
  return synthesised[name];
}

test('the variants use every option', () => {
  expect(Object.values(VARIANTS).flatMap(Object.keys)).toEqual(expect.arrayContaining(CONTEXT_NAMES));
});

describe.each(NAMES)('the variant %s', (name) => {
  test('is clean under cdk-nag', () => {
    const { violations } = new AwsSolutionsChecks().validateScope(variant(name).app);
    const findings = violations.flatMap(({ ruleName, violatingResources }) =>
      violatingResources.map(({ constructPath }) => `${ruleName} ${constructPath}`),
    );
    expect(findings).toEqual([]);
  });

  test('warns if, and only if, it cannot subscribe to events', () => {
    const { warnings, template } = variant(name);
    const elsewhere = name.startsWith('other');
    expect(warnings).toEqual(elsewhere || name === 'readOnly' ? [expect.stringContaining('cannot subscribe')] : []);
    expect(template.ids('AWS::SQS::Queue')).toHaveLength(elsewhere ? 0 : 2);
  });

  test('lets a node read, and write nothing but the roster', () => {
    const { template } = variant(name);
    const { role, environment } = template.container('Nodes');
    const writes = template
      .statements(role)
      .filter(({ actions }) => actions.some((it) => !/:(Get|List|De[cs]c?r)/.test(it)));
    expect(writes.flatMap(({ resources }) => resources)).toEqual([
      environment.FLEET_ROSTER.replace('s3://', 'arn:aws:s3:::'),
    ]);
    expect(template.allows(role, 'secretsmanager:GetSecretValue', template.output('CacheClientKeysSecret'))).toBe(
      false,
    );
  });

  test('lets no role reach a bucket that was not named', () => {
    const { template } = variant(name);
    const roles = template.ids('AWS::IAM::Role').map((id) => `/${id}`);
    const reaches = (role: string) =>
      ['s3:GetObject', 's3:PutObject', 's3:ListBucket', 's3:PutBucketNotification'].some((action) =>
        ['photos-2', 'photos-2/key'].some((target) => template.allows(role, action, `arn:aws:s3:::${target}`)),
      );
    expect(roles.filter(reaches)).toEqual([]);
  });

  test("opens gRPC to the stack's own security groups alone", () => {
    const { template } = variant(name);
    const sources = template
      .all('AWS::EC2::SecurityGroupIngress')
      .filter(({ GroupId }) => GroupId.includes('Nodes'))
      .map((rule) => `${/Callers|Nodes/.exec(rule.SourceSecurityGroupId)}:${rule.FromPort}-${rule.ToPort}`);
    expect(sources.sort()).toEqual(['Callers:7070-7070', 'Nodes:7070-7070']);
    expect(template.one('AWS::EC2::SecurityGroup', 'Nodes').SecurityGroupIngress).toBeUndefined();
  });
});

test('cfn-lint finds nothing in any variant', async () => {
  const files = NAMES.map((name) => variant(name).file);
  // W3005 is about a DependsOn that a reference already implies, which the CDK writes for every role.
  const lint = run('.cache/cfn-lint/bin/cfn-lint', ['--ignore-checks', 'W3005', '--', ...files]);
  expect(
    await lint.then(
      ({ stdout }) => stdout,
      (error) => `${error.stdout}${error.message}`,
    ),
  ).toBe('');
});

test('the app explains a bad option without a stack trace', async () => {
  const env = { PATH: process.env.PATH, CDK_CONTEXT_JSON: '{"minNodes":"two"}' };
  const { code, stderr } = await run('node_modules/.bin/tsx', ['infra/app.ts'], { env }).catch((error) => error);
  expect([code, stderr]).toEqual([2, expect.stringMatching(/^Please .*\n {2}minNodes must be a whole number.*\n$/)]);
});

test('what holds state keeps its logical id, and user data outlives the stack', () => {
  const stateful = /::(Bucket|Key|Secret|Queue|Url|VPC|Topic|LoadBalancer|WebFunctionEndpoint)$/;
  const policies = (['defaults', 'everything'] as const)
    .flatMap((name) => Object.entries<Json>(variant(name).template.raw.Resources))
    .filter(([id, { Type }]) => /^Cache(?!SharedCanary)/.test(id) && stateful.test(Type))
    .map(([id, { DeletionPolicy = 'Delete', UpdateReplacePolicy = 'Delete' }]) => [
      id,
      `${DeletionPolicy} ${UpdateReplacePolicy}`,
    ]);
  expect(Object.fromEntries(policies)).toMatchInlineSnapshot(`
    {
      "CacheAlarmsTopic31D21CE9": "Delete Delete",
      "CacheEventsDeadLetters05E07CC0": "Delete Delete",
      "CacheEventsQueue5DCE0B3A": "Delete Delete",
      "CacheFunctionUrlFunctionFunctionUrl30EA6CF4": "Delete Delete",
      "CacheNetworkVpc839D5D1C": "Delete Delete",
      "CachePrivateLoadBalancer1534C32D": "Delete Delete",
      "CacheSharedClientKeys0827F3AB": "Delete Delete",
      "CacheSharedFleetToken2F0507FB": "Delete Delete",
      "CacheStorageDataC4B90AAE": "Retain Retain",
      "CacheStorageKey064DA9F0": "Retain Retain",
      "CacheStorageRosterE63ABF7F": "Delete Delete",
      "CacheWebFunctionEndpointAD9D6D27": "Delete Delete",
    }
  `);
  const { template } = variant('defaults');
  expect(template.one('Custom::S3AutoDeleteObjects').BucketName).toContain('roster');
});

test('the secrets are generated as ever, since a change would overwrite them', () => {
  const secrets = ['ClientKeys', 'FleetToken'].map((part) =>
    variant('defaults').template.one('AWS::SecretsManager::Secret', part),
  );
  expect(
    secrets.map(({ GenerateSecretString, SecretString }) => SecretString ?? GenerateSecretString),
  ).toMatchInlineSnapshot(`
    [
      {
        "ExcludePunctuation": true,
        "GenerateStringKey": "secretAccessKey",
        "PasswordLength": 40,
        "SecretStringTemplate": "{"accessKeyId":"S3CACHEADMIN","access":"admin"}",
      },
      {
        "ExcludePunctuation": true,
        "PasswordLength": 48,
      },
    ]
  `);
});

test('options reach their resources', () => {
  const [existing, everything] = [variant('existing').template, variant('everything').template];
  const { role, environment, handler } = existing.lambda('FunctionUrl');
  expect([handler, environment.CACHE_DRYRUN]).toEqual(['function-url.buffered', 'true']);
  expect(existing.one('AWS::Lambda::Function', 'FunctionUrl').ReservedConcurrentExecutions).toBe(50);
  expect(existing.allows(role, 's3:PutObject', 'arn:aws:s3:::my.logs/key')).toBe(true);
  expect(existing.allows(role, 's3:PutBucketPolicy', 'arn:aws:s3:::my.logs')).toBe(false);
  expect(existing.allows(role, 'kms:GenerateDataKey', KEY)).toBe(true);
  expect(existing.allows(existing.container('Nodes').role, 'kms:Decrypt', KEY)).toBe(true);
  expect(existing.all('Custom::S3BucketNotifications').map(({ Managed }) => Managed)).toEqual([false, false]);

  expect(everything.one('AWS::ApplicationAutoScaling::ScalableTarget', 'Nodes')).toMatchObject({
    MinCapacity: 3,
    MaxCapacity: 4,
  });
  expect(everything.one('AWS::SNS::Subscription').Endpoint).toBe('ops@example.com');
  expect(everything.one('AWS::Events::Rule', 'EventsRule').EventPattern.detail.bucket.name).toEqual([
    everything.output('CacheBucket'),
  ]);
  for (const { environment } of [
    everything.container('Nodes'),
    everything.container('Private'),
    everything.lambda('Events'),
  ])
    expect(environment.FLEET_TLS).toBe('require');
  expect(everything.container('Nodes').environment.CACHE_RULES).toBe('[{"prefix":"photos/tmp/","cache":false}]');
  expect(everything.ids('AWS::EC2::NatGateway')).toHaveLength(1);
  expect(variant('private').template.output('CacheEndpoint')).toMatch(/^https:.*LoadBalancer/);
  expect(variant('otherRegion').template.container('Nodes').environment).toMatchObject({
    UPSTREAM_REGION: 'eu-west-1',
    FLEET_ROSTER_REGION: 'us-east-1',
  });
});

describe('rights', () => {
  const frontEnds = (name: Variant) => [
    variant(name).template.lambda('FunctionUrl'),
    variant(name).template.container('Private'),
  ];

  test('with access=read, no role can change a cached bucket or encrypt for it', () => {
    const { template } = variant('readOnly');
    const changes = template
      .ids('AWS::IAM::Role')
      .flatMap((id) => template.statements(`/${id}`))
      .filter(({ resources }) => resources.some((arn) => /:::(bucket-|far)|:kms:/.test(arn)))
      .flatMap(({ actions }) => actions.filter((action) => !/:(Get|List|Decrypt)/.test(action)));
    // The CDK's helper subscribes to the buckets' events during a deployment.
    expect(new Set(changes)).toEqual(new Set(['s3:PutBucketNotification']));
    for (const { role } of frontEnds('readOnly'))
      expect(template.allows(role, 's3:GetObject', 'arn:aws:s3:::bucket-24/key')).toBe(true);
  });

  test("with access=read, front ends refuse changes too, also for a store's own key", () => {
    for (const { environment } of [...frontEnds('readOnly'), variant('otherStore').template.lambda('FunctionUrl')]) {
      const { WRITABLE_PREFIXES, FLEET_ROSTER } = loadSettings(environment, 'front-end');
      expect(WRITABLE_PREFIXES).toEqual([`${FLEET_ROSTER?.bucket}/canary/`]);
    }
  });

  test('a front end copies annotated objects, and answers CreateBucket without the right to it', () => {
    const { template } = variant('existing');
    const { role, environment } = template.lambda('FunctionUrl');
    for (const action of ['s3:GetObjectAnnotation', 's3:PutObjectAnnotation'])
      expect(template.allows(role, action, 'arn:aws:s3:::photos/key')).toBe(true);
    expect(template.allows(role, 's3:CreateBucket', 'arn:aws:s3:::photos')).toBe(false);
    expect(loadSettings(environment, 'front-end').EXISTING_BUCKETS).toEqual(['photos', 'my.logs']);
  });

  test.each(['FunctionUrl', 'Events'])('the code of %s is denied every EC2 action of its role', (part) => {
    const { Statement } = variant('defaults').template.one('AWS::IAM::Policy', `${part}Role`).PolicyDocument;
    const denial = Statement.find(({ Effect }: Json) => Effect === 'Deny');
    const allowed = Statement.filter((it: Json) => it !== denial).flatMap(({ Action }: Json) => Action);
    expect(allowed).toContain('ec2:CreateNetworkInterface');
    expect(denial).toMatchObject({
      Action: expect.arrayContaining(allowed.filter((action: string) => action.startsWith('ec2:'))),
      Condition: { ArnLike: { 'lambda:SourceFunctionArn': 'arn:*:lambda:*:*:function:*' } },
    });
  });

  test('routes get the rights that they need, and no others', () => {
    const { template } = variant('readOnly');
    for (const { role } of [...frontEnds('readOnly'), template.container('Nodes')]) {
      const reads = (bucket: string) => template.allows(role, 's3:GetObject', `arn:aws:s3:::${bucket}/key`);
      expect(['far', 'keyed', 'open'].filter(reads)).toEqual(['far']);
      expect(template.allows(role, 'secretsmanager:GetSecretValue', SECRET)).toBe(true);
    }
    expect(template.allows(template.lambda('Events').role, 'secretsmanager:GetSecretValue', SECRET)).toBe(false);
    expect(JSON.stringify(template.one('AWS::IAM::Policy', 'NodesRole'))).toContain('s3.eu-west-1.amazonaws.com');
  });

  test('clientRoles reach the front ends, and only Lambda trusts the Host header', () => {
    const [url, inside] = frontEnds('readOnly').map(({ environment }) => loadSettings(environment, 'front-end'));
    expect(url?.CLIENT_ROLES).toEqual([
      { arn: APP, access: 'read' },
      { arn: `${APP}2`, access: 'admin', prefixes: ['bucket-1/a/'] },
    ]);
    expect(inside?.CLIENT_ROLES).toEqual(url?.CLIENT_ROLES);
    const balancer = expect.stringMatching(/loadbalancer.*dnsname/);
    expect([url?.CLIENT_ROLES_HOSTS, inside?.CLIENT_ROLES_HOSTS]).toEqual([['*'], [balancer]]);
    const named = loadSettings(variant('private').template.container('Private').environment, 'front-end');
    expect(named.CLIENT_ROLES_HOSTS).toEqual([balancer, 'cache.example.com']);
    expect(named.CLIENT_ROLES?.map(({ access }) => access)).toEqual(['write', 'write']);
  });

  test("the outputs name the cache's roles", () => {
    const { template } = variant('readOnly');
    expect(template.output('CacheFrontEndRoles').split(',')).toEqual(frontEnds('readOnly').map(({ role }) => role));
    expect(template.output('CacheNodeRole')).toBe(template.container('Nodes').role);
  });
});

test('one statement lets 25 buckets send their events, retention included, to a capped function', () => {
  const { template } = variant('readOnly');
  const { Statement } = template.one('AWS::SQS::QueuePolicy', 'EventsQueue').PolicyDocument;
  expect(Statement.filter(({ Effect }: Json) => Effect === 'Allow').map(({ Condition }: Json) => Condition)).toEqual([
    { ArnLike: { 'aws:SourceArn': MANY_BUCKETS.map((name) => `arn:aws:s3:::${name}`) } },
    { ArnLike: { 'aws:SourceArn': expect.stringContaining('roster') } },
  ]);
  const subscriptions = template
    .ids('Custom::S3BucketNotifications')
    .filter((id) => !id.includes('Roster'))
    .map((id) => template.raw.Resources[id]);
  expect(subscriptions).toHaveLength(25);
  for (const { DependsOn, Properties } of subscriptions) {
    expect(DependsOn).toContainEqual(expect.stringContaining('EventsQueuePolicy'));
    expect(JSON.stringify(Properties)).toContain('s3:ObjectRetention:Put');
  }
  expect(template.one('AWS::Lambda::EventSourceMapping').ScalingConfig).toEqual({ MaximumConcurrency: 5 });
});

test("alarms go to the user's topic, logs last as asked, and the private endpoint keeps to a zone", () => {
  const { template } = variant('readOnly');
  expect(template.ids('AWS::SNS::Topic')).toEqual([]);
  expect(new Set(template.all('AWS::CloudWatch::Alarm').flatMap((it) => it.AlarmActions))).toEqual(new Set([TOPIC]));
  expect(new Set(template.all('AWS::Logs::LogGroup').map((it) => it.RetentionInDays))).toEqual(new Set([365]));
  expect(template.one('AWS::ElasticLoadBalancingV2::LoadBalancer').LoadBalancerAttributes).toEqual(
    expect.arrayContaining([
      { Key: 'load_balancing.cross_zone.enabled', Value: 'false' },
      { Key: 'dns_record.client_routing_policy', Value: 'availability_zone_affinity' },
    ]),
  );
});

test('alarms watch crashes, cuts and bypasses, and not what a rate limit or a scale-in raises', () => {
  const watched = (name: Variant, part: string) => {
    const alarm = variant(name).template.one('AWS::CloudWatch::Alarm', part);
    const metrics = alarm.Metrics.flatMap(({ MetricStat }: Json) => MetricStat?.Metric ?? []);
    const label = ({ Dimensions }: Json) => Dimensions.find(({ Name }: Json) => /^(reason|code)$/.test(Name))?.Value;
    return metrics.map((metric: Json) => label(metric) ?? metric.MetricName);
  };
  const faults = ['cache.internal_error', 'cache.unconfirmed'];
  expect(watched('readOnly', 'FrontEndErrors')).toEqual([...faults, 'Errors']);
  expect(watched('everything', 'FrontEndErrors')).toEqual([...faults, 'HTTPResponseStatusClass5XX', 'SlowDown']);
  expect(watched('defaults', 'CutResponses')).toEqual(['cache.cut_response']);
  const reads = ['cache.hit', 'cache.miss', 'cache.bypass'];
  expect(watched('defaults', 'HitRatio')).toEqual(reads);
  expect(watched('existing', 'HitRatio')).toEqual([...reads, 'dry-run']);
  expect(watched('defaults', 'FleetUnreachable')).toEqual([...reads, 'unreachable', 'no-lease']);
});

describe('the canary', () => {
  const planOf = (name: Variant, id: string) =>
    JSON.parse(variant(name).template.lambda(`Canary${id}`).environment.CANARY_PLAN);

  test("may change only its prefix, and neither it nor its access keys reach users' objects", () => {
    const { template } = variant('readOnly');
    const roster = template.resolve({ Ref: template.ids('AWS::S3::Bucket')[0] });
    const names = [`${roster}/canary/a`, `${roster}/roster.json`, 'bucket-1/key'];
    for (const action of ['s3:GetObject', 's3:PutObject', 's3:DeleteObject']) {
      const allowed = (name: string) =>
        template.allows(template.lambda('CanaryPublic').role, action, `arn:aws:s3:::${name}`);
      expect(names.filter(allowed)).toEqual([names[0]]);
    }
    expect(template.allows(template.lambda('FunctionUrl').role, 's3:PutObject', `arn:aws:s3:::${names[0]}`)).toBe(true);
    const keys = template
      .all('AWS::SecretsManager::Secret', 'Canary')
      .map((it) => JSON.parse(it.GenerateSecretString.SecretStringTemplate));
    expect(keys).toMatchObject([
      {
        access: 'read',
        prefixes: [`${roster}/canary/`, ...[...MANY_BUCKETS, 'far'].map((name) => `${name}/s3-cache-canary/`)],
      },
      { access: 'write', prefixes: [`${roster}/canary/`] },
    ]);
    expect(planOf('readOnly', 'Public').routed).toEqual(['far']);
  });

  test('hears of its own objects and not of the roster, and what it leaves behind expires', () => {
    const { template } = variant('defaults');
    expect(
      template.one('Custom::S3BucketNotifications', 'Roster').NotificationConfiguration.QueueConfigurations,
    ).toMatchObject([{ Filter: { Key: { FilterRules: [{ Name: 'prefix', Value: 'canary/' }] } } }]);
    expect(template.one('AWS::S3::Bucket', 'Roster').LifecycleConfiguration.Rules).toMatchObject([
      { Prefix: 'canary/', ExpirationInDays: 1 },
    ]);
    const { detail } = variant('everything').template.one('AWS::Events::Rule', 'Scratch').EventPattern;
    expect(detail.object.key).toEqual([{ prefix: 'canary/' }]);
  });

  test('is in the VPC only for the private endpoint, which admits it', () => {
    const inVpc = variant('everything')
      .template.all('AWS::Lambda::Function', 'Canary')
      .map((it) => 'VpcConfig' in it);
    expect(inVpc).toEqual([false, true]);
    const rules = variant('private').template.all('AWS::EC2::SecurityGroupIngress');
    expect(rules.filter((rule) => rule.SourceSecurityGroupId.includes('Canary'))).toMatchObject([
      { GroupId: expect.stringContaining('Front'), FromPort: 443 },
    ]);
    expect(planOf('private', 'Private')).toMatchObject({
      url: 'https://cache.example.com',
      skip: ['odd-keys', 'hits'],
    });
  });

  test('says so if it lacks the name in the certificate, and still checks the subscriptions', () => {
    const { template, warnings } = synthesise({ ...VARIANTS.private, canaryHost: '' });
    expect(warnings).toEqual([expect.stringContaining('Set canaryHost')]);
    const { url, subscription } = JSON.parse(template.lambda('Canary').environment.CANARY_PLAN);
    expect([url, subscription]).toEqual([undefined, 'eventbridge']);
  });

  test('raises an alarm by failing and by silence, and leaves no trace when it is off', () => {
    const alarms = variant('defaults').template.all('AWS::CloudWatch::Alarm', 'Canary');
    expect(alarms.map((it) => [it.ComparisonOperator, it.Threshold, it.TreatMissingData])).toEqual([
      ['GreaterThanThreshold', 0, 'notBreaching'],
      ['LessThanThreshold', 1, 'breaching'],
    ]);
    expect(JSON.stringify(variant('existing').template.raw)).not.toMatch(/canary/i);
  });
});

test.each([1024, 8192, 122_880])('a full node of %i MiB stays clear of its memory alarm', (memoryMiB) => {
  const resident = (1.25 * Number(nodeSizing(memoryMiB).CACHE_MAX_SIZE_BYTES)) / MiB + 250;
  const { Threshold } = variant('defaults').template.one('AWS::CloudWatch::Alarm', 'NodeMemory');
  expect((100 * resident) / memoryMiB).toBeLessThan(Threshold - 4);
  expect((100 * resident) / memoryMiB).toBeGreaterThan(80);
});

test('front ends know when the load balancer has a certificate', () => {
  const offloads = (name: Variant) => variant(name).template.container('Private').environment.TLS_OFFLOADED;
  expect([offloads('private'), offloads('everything')]).toEqual(['true', undefined]);
});

describe('nodeDiskGiB', () => {
  test("has the memory alarm watch the process, and not the task's page cache", () => {
    const { template } = variant('everything');
    const { Metrics, Threshold } = template.one('AWS::CloudWatch::Alarm', 'NodeMemory');
    expect(Metrics[0].MetricStat).toMatchObject({
      Metric: { MetricName: 'cache.node_resident_bytes' },
      Stat: 'Maximum',
    });
    expect(Threshold / MiB / template.one('AWS::ECS::TaskDefinition', 'Nodes').Memory).toBeCloseTo(0.9);
  });

  test("puts the node's folder in a volume that the image gives to its user", () => {
    const { template } = variant('everything');
    const { Volumes, EphemeralStorage, ContainerDefinitions } = template.one('AWS::ECS::TaskDefinition', 'Nodes');
    const [{ MountPoints, ReadonlyRootFilesystem }] = ContainerDefinitions;
    const { environment, directory } = template.container('Nodes');
    expect([EphemeralStorage, ReadonlyRootFilesystem]).toEqual([{ SizeInGiB: 107 }, true]);
    expect(SCHEMA.shape.CACHE_DISK_SIZE_BYTES.parse(environment.CACHE_DISK_SIZE_BYTES)).toBe(100 * GiB);

    const dockerfile = readFileSync(join(directory, 'Dockerfile'), 'utf8');
    const [, owner, source, path] = /^COPY --chown=(\S+) (\S+) (\S+)\nVOLUME \["\3"\]$/m.exec(dockerfile) ?? [];
    expect(dockerfile).toContain(`\nUSER ${owner}\n`);
    expect(dockerfile).not.toMatch(/^RUN|--from/m);
    expect(readdirSync(join(directory, source))).not.toEqual([]);
    expect(MountPoints).toEqual([{ ContainerPath: path, ReadOnly: false, SourceVolume: Volumes[0].Name }]);
    expect(environment.CACHE_DISK_DIR).toMatch(new RegExp(`^${path}/`));
  });

  test('reaches only the nodes and the dashboard, and without it nothing speaks of a disk', () => {
    const aboutDisks = (name: Variant) =>
      Object.entries(variant(name).template.raw.Resources)
        .filter(([, resource]) => /disk|Ephemeral|MountPoints|Volumes/i.test(JSON.stringify(resource)))
        .map(([id]) => id.slice(0, -8));
    expect(aboutDisks('everything').sort()).toEqual(['CacheDashboard', 'CacheNodesTask']);
    expect([...aboutDisks('defaults'), ...aboutDisks('private')]).toEqual([]);
    const { DashboardBody } = variant('everything').template.one('AWS::CloudWatch::Dashboard');
    expect(new Set(DashboardBody.match(/(?<=cache\.disk_)\w+/g))).toEqual(
      new Set(['size_bytes', 'read_bytes', 'written_bytes', 'fault']),
    );
  });

  test('asks for no storage that every task has anyway, and for no more than Fargate offers', () => {
    expect([1, 17, 18, MAX_DISK_GIB].map(ephemeralStorageFor)).toEqual([undefined, undefined, 21, 200]);
  });

  test.each([0, 1.5, Number.NaN])('of %d is refused as a prop', (nodeDiskGiB) => {
    const stack = new Stack(newApp(), 'Stack');
    expect(() => new S3CacheFleet(stack, 'Cache', { nodeDiskGiB })).toThrow('nodeDiskGiB must be a whole number');
  });
});

test('two caches in one stack take an encrypted bucket and a VPC from another stack', () => {
  const app = newApp();
  const [base, stack] = [new Stack(app, 'Base'), new Stack(app, 'Caches')];
  const vpc = new ec2.Vpc(base, 'Vpc');
  const buckets = [new s3.Bucket(base, 'Bucket', { encryption: s3.BucketEncryption.KMS })];
  const client = new iam.Role(stack, 'Client', { assumedBy: new iam.AccountRootPrincipal() });
  const settings = { UPSTREAM_ROUTES: JSON.stringify([{ buckets: [new s3.Bucket(stack, 'Routed').bucketName] }]) };
  new S3CacheFleet(stack, 'One', { vpc, buckets, clientRoles: [client], settings });
  new S3CacheFleet(stack, 'Two', { vpc, privateEndpoint: true });
  const { template } = templateOf(app, stack);
  const [one, two] = [template.container('OneNodes'), template.container('TwoNodes')];
  expect(template.statements(one.role).flatMap(({ actions }) => actions)).toContain('kms:Decrypt');
  expect(JSON.parse(template.lambda('OneFunctionUrl').environment.CLIENT_ROLES)).toEqual([
    { arn: expect.stringMatching(/:role\/Client/), access: 'write' },
  ]);
  const [routed] = JSON.parse(one.environment.UPSTREAM_ROUTES)[0].buckets;
  expect(template.allows(one.role, 's3:GetObject', `arn:aws:s3:::${routed}/key`)).toBe(true);
  expect(one.environment.CLOUDWATCH_SERVICE).not.toBe(two.environment.CLOUDWATCH_SERVICE);
  expect(() => new S3CacheFleet(stack, 'Three', { vpc, vpcSubnets: { subnetType: ec2.SubnetType.PUBLIC } })).toThrow(
    'must be private',
  );
});

test.each([
  [{ minnodes: 2 }, 'minnodes is no option; these are: stackName'],
  [{ endpoint: 'alb', dryRun: 'maybe' }, /endpoint must be one of function-url.*\n.*dryRun must be true or false/],
  [{ minNodes: 4, maxNodes: 3 }, 'maxNodes must be at least minNodes (4)'],
  [{ nodeMemoryMiB: 16384 }, 'nodeCpu must be 2048 or 4096 or 8192 for 16384 MiB'],
  [{ nodeMemoryMiB: 8 }, 'nodeMemoryMiB must be a size that Fargate offers'],
  [{ nodeDiskGiB: 189 }, 'nodeDiskGiB must be at most 188: a Fargate task has up to 200 GiB'],
  [{ nodeDiskGiB: '20GiB' }, 'nodeDiskGiB must be a whole number'],
  [{ buckets: 'photos/2024' }, 'buckets must be the name of a bucket'],
  [{ buckets: ',' }, 'buckets must name a bucket'],
  [{ buckets: 'photos', newKmsKey: true }, 'name the keys of existing buckets in kmsKeys'],
  [{ kmsKeys: 'alias/photos' }, 'the ARN of a key, not of an alias'],
  [{ endpoint: 'none' }, 'endpoint=none needs privateEndpoint=true'],
  [{ endpoint: 'web-function', invokeMode: 'buffered' }, 'invokeMode is for endpoint=function-url'],
  [{ storeRegion: 'eu-west-1', buckets: 'photos', events: 'eventbridge' }, 'cannot subscribe to a store elsewhere'],
  [{ storeRegion: 'eu-west-1' }, 'buckets must name the buckets in the other region'],
  [{ storeEndpoint: 'minio:9000' }, /needs a key.*\n(.*\n)*.*endpoint must be an http/],
  [{ vpcId: 'vpc-0123abcd' }, 'must be set together'],
  [{ ...OWN_VPC, availabilityZones: 'us-east-1a,us-east-1a' }, 'two availability zones'],
  [{ ...OWN_VPC, privateEndpoint: true }, 'allowFrom must say who'],
  [{ alarmEmail: 'ops' }, 'alarmEmail must be one address'],
  [{ CACHE_TTL_SECONDS: 'soon' }, 'CACHE_TTL_SECONDS must be a time'],
  [{ FLEET_TLS: 'maybe' }, 'FLEET_TLS must be one of off, on, require'],
  [{ buckets: 'logs--use1-az4--x-s3' }, 'is a directory bucket'],
  [{ UPSTREAM_ROUTES: [{ buckets: ['point-abc123-s3alias'] }] }, 'is the alias of an access point'],
  [{ UPSTREAM_ROUTES: [{ buckets: ['far'], accessKeyId: 'id', secretAccessKey: 's' }] }, 'must hold no access key'],
  [{ UPSTREAM_ROUTES: [{ buckets: ['far'], keySecret: 'store' }] }, "must be a secret's whole ARN"],
  [{ UPSTREAM_ROUTES: 'far' }, 'UPSTREAM_ROUTES must be'],
  [{ UPSTREAM_ANONYMOUS: true }, 'UPSTREAM_ANONYMOUS needs the region or endpoint'],
  [{ HTTPS_PROXY: 'http://me:secret@proxy:3128' }, 'HTTPS_PROXY must hold no user or password'],
  [{ clientRoles: 'app' }, 'clientRoles must be ARNs'],
  [{ clientRoles: [{ arn: APP, access: 'all' }] }, 'clientRoles.0.access must be one of'],
  [{ clientRoles: APP, privateEndpoint: true, CLIENT_ROLES_HOSTS: 'a,*' }, 'CLIENT_ROLES_HOSTS must not hold *'],
  [{ clientRoles: APP, privateEndpoint: true, certificate: CERTIFICATE }, 'must hold the name in the certificate'],
  [{ clientRoles: Array.from({ length: 70 }, (_, i) => `${APP}${i}`) }, 'Lambda allows 4096: shorten CLIENT_ROLES'],
  [{ canarySkip: 'hit' }, 'canarySkip must be one of notifications'],
  [{ canaryHost: 'https://cache' }, /private endpoint with a certificate.*\n.*must be a name/],
  [{ logRetention: 31 }, 'logRetention must be one of 1, 3, 5'],
  [{ FLEET_TOKEN: 'token' }, 'FLEET_TOKEN cannot be set in a deployment'],
])('%j is refused', (context, message) => {
  expect(() => createStack(newApp(context))).toThrow(message);
});
