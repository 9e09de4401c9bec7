import * as z from 'zod/mini';
import { CANARY_CHECKS } from '../lib/deployment/canary.ts';
import * as read from '../lib/settings/values.ts';
import { CHOICES, OptionsError } from './options.ts';
import type { ClientRole } from './props.ts';
import { SECRET_ARN } from './settings.ts';

function matching(pattern: RegExp, expected: string): z.ZodMiniString<string> {
  return z.string().check(z.regex(pattern, { error: `must be ${expected}` }));
}

function arn(service: string, resource: string, expected: string): z.ZodMiniString<string> {
  return matching(new RegExp(`^arn:[\\w-]+:${service}:[\\w-]+:\\d{12}:${resource}$`), expected);
}

function listOf<Item extends string>(item: z.ZodMiniType<Item, string>): read.Reader<Item[]> {
  const split = (text: string): string[] => text.split(/[\s,]+/).filter((part) => part !== '');
  return z.pipe(z.pipe(z.string(), z.transform(split)), z.array(item));
}

const bucket = z.pipe(
  z.pipe(
    z.string(),
    z.transform((text: string) => text.replace(/^s3:\/\/|^arn:[\w-]+:s3:::|\/$/gi, '')),
  ),
  matching(/^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$/, 'the name of a bucket, with no path or wildcard'),
);

/** ARNs with commas between them, or a JSON list of ARNs and objects. The construct checks each entry. */
const clientRoles = z.union(
  [
    read.json(
      z.array(
        z.custom<ClientRole | string>((role) => typeof role === 'string' || typeof Object(role).arn === 'string'),
      ),
    ),
    listOf(matching(/^arn:/, 'ARNs with commas between them, or a JSON list of ARNs and objects with an "arn"')),
  ],
  { error: 'must be ARNs with commas between them, or a JSON list of ARNs and objects with an "arn"' },
);

const CONTEXT = z.partial(
  z.object({
    stackName: matching(/^[A-Za-z][A-Za-z0-9-]{0,127}$/, 'letters, digits and hyphens, starting with a letter'),
    buckets: z.pipe(
      listOf(bucket),
      z.transform((names: string[]) => [...new Set(names)]),
    ),
    kmsKeys: listOf(arn('kms', 'key/[\\w-]+', 'the ARN of a key, not of an alias')),
    newKmsKey: read.flag,
    storeRegion: read.text,
    storeEndpoint: read.text,
    storeKeySecret: matching(SECRET_ARN, "a secret's whole ARN"),
    events: read.oneOf(CHOICES.events),
    access: read.oneOf(CHOICES.access),
    clientRoles,
    endpoint: read.oneOf(CHOICES.endpoint),
    invokeMode: read.oneOf(CHOICES.invokeMode),
    maxConcurrency: read.wholeNumber(1),
    privateEndpoint: read.flag,
    allowFrom: listOf(z.cidrv4({ error: 'must be an address range such as 10.0.0.0/16' })),
    certificate: arn('acm', 'certificate/[\\w-]+', 'the ARN of a certificate in ACM'),
    vpcId: matching(/^vpc-[0-9a-f]+$/, 'an id such as vpc-0123abcd'),
    subnetIds: listOf(matching(/^subnet-[0-9a-f]+$/, 'an id such as subnet-0123abcd')),
    availabilityZones: listOf(matching(/^[a-z0-9-]+$/, 'a zone such as us-east-1a')),
    natGateways: read.wholeNumber(1, 2),
    minNodes: read.wholeNumber(1),
    maxNodes: read.wholeNumber(1),
    nodeCpu: read.wholeNumber(1),
    nodeMemoryMiB: read.wholeNumber(1),
    nodeDiskGiB: read.wholeNumber(1),
    dryRun: read.flag,
    canary: read.flag,
    canarySkip: listOf(read.oneOf(CANARY_CHECKS)),
    canaryHost: read.text,
    alarmEmail: read.text,
    alarmTopic: arn('sns', '[\\w-]+', 'the ARN of a standard SNS topic'),
    logRetention: read.wholeNumber(1),
  }),
);

export type Context = z.output<typeof CONTEXT>;

export const CONTEXT_NAMES = Object.keys(CONTEXT.shape);

/** Options are in camel case and settings in upper case. The CDK's own keys have a colon, a hyphen or a slash. */
export function readContext(all: Record<string, unknown>): { context: Context; settings: Record<string, string> } {
  const entries = Object.entries(all)
    .map(([name, value]) => [name, asText(value)] as const)
    .filter(([name, text]) => /^\w+$/.test(name) && text !== '');
  const isSetting = ([name]: readonly [string, string]): boolean => /^[A-Z]+(_[A-Z\d]+)+$/.test(name);
  const given = Object.fromEntries(entries.filter((entry) => !isSetting(entry)));
  const { data, error } = CONTEXT.safeParse(given);
  const problems = [
    ...Object.keys(given)
      .filter((name) => !CONTEXT_NAMES.includes(name))
      .map((name) => `${name} is no option; these are: ${CONTEXT_NAMES.join(', ')}`),
    ...(error?.issues ?? []).map(({ path: [name], message }) => `${String(name)} ${message}`),
    ...(data ? conflicts(data) : []),
  ];
  if (!data || problems.length > 0) throw new OptionsError([...new Set(problems)]);
  return { context: data, settings: Object.fromEntries(entries.filter(isSetting)) };
}

/** The command line gives text, and cdk.json any JSON. */
function asText(value: unknown): string {
  const isPlain = [value].flat().every((item) => typeof item !== 'object' || item === null);
  return (isPlain ? String(value ?? '') : JSON.stringify(value)).trim();
}

function* conflicts({ vpcId, subnetIds, availabilityZones, ...context }: Context): Generator<string> {
  if ((vpcId || subnetIds || availabilityZones) && !(vpcId && subnetIds && availabilityZones))
    yield 'vpcId, subnetIds and availabilityZones must be set together';
  else if (subnetIds?.length !== availabilityZones?.length)
    yield 'availabilityZones must name the zone of each of subnetIds, in the same order';
  if ((context.allowFrom || context.certificate) && !context.privateEndpoint)
    yield 'allowFrom and certificate need privateEndpoint=true';
  if (vpcId && context.privateEndpoint && !context.allowFrom)
    yield 'allowFrom must say who may reach the private endpoint in your VPC, such as 10.0.0.0/16';
}
