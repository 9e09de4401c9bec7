// The settings that a user gives to the stack: what they may hold, and what the stack must know of them.
import { Token } from 'aws-cdk-lib';
import { PROXY_VARIABLES } from '../lib/settings/proxy.ts';
import { isAwsEndpoint } from '../lib/settings/routes.ts';
import { SCHEMA } from '../lib/settings/schema.ts';
import { tidy } from '../lib/settings/settings.ts';
import { type ClientRole, type S3CacheFleetProps, STACK_SETTINGS } from './props.ts';

export const SECRET_ARN = /^arn:[\w-]+:secretsmanager:[\w-]+:\d{12}:secret:.+-\w{6}$/;

/** How the CDK writes a value that only the deployment knows. */
export const TOKEN = /\$\{Token\[[^\]]+\]\}/g;

const MAX_HANDOVER_SECONDS = 90;

/** A route of UPSTREAM_ROUTES, whose values may be tokens. */
interface Route {
  buckets: string[];
  endpoint?: string;
  region?: string;
  keySecret?: string;
  anonymous?: boolean;
}

export function routesOf({ settings }: S3CacheFleetProps): Route[] {
  return JSON.parse(tidy(settings?.UPSTREAM_ROUTES ?? '') || '[]');
}

/** The routes that are reached with the stack's own IAM roles. */
export function routesByRole(props: S3CacheFleetProps): Route[] {
  return routesOf(props).filter(({ keySecret, anonymous }) => !keySecret && !anonymous);
}

export function isAnonymous({ settings }: S3CacheFleetProps): boolean {
  return SCHEMA.shape.UPSTREAM_ANONYMOUS.safeParse(settings?.UPSTREAM_ANONYMOUS?.trim()).data ?? false;
}

/** The entries of CLIENT_ROLES. */
export function clientRolesOf({
  clientRoles = [],
  access = 'write',
}: S3CacheFleetProps): (ClientRole & { arn: string })[] {
  return clientRoles.map((given) => {
    const role: ClientRole = typeof given === 'string' || 'roleArn' in given ? { arn: given } : given;
    return { ...role, arn: typeof role.arn === 'object' ? role.arn.roleArn : role.arn, access: role.access ?? access };
  });
}

export function* settingProblems(props: S3CacheFleetProps): Generator<string> {
  const { settings = {} } = props;
  for (const [name, value] of Object.entries(settings)) {
    const known = STACK_SETTINGS.find((candidate) => candidate === name);
    if (!known) yield `${name} cannot be set in a deployment; these can: ${STACK_SETTINGS.join(', ')}`;
    else if (known === 'UPSTREAM_ROUTES') yield* routeProblems(props);
    else yield* invalid(name, known, value);
  }
  for (const name of PROXY_VARIABLES) {
    if (settings[name]?.includes('@')) yield `${name} must hold no user or password, which the template would show`;
  }
  if ((SCHEMA.shape.FLEET_HANDOVER_SECONDS.safeParse(settings.FLEET_HANDOVER_SECONDS).data ?? 0) > MAX_HANDOVER_SECONDS)
    yield `FLEET_HANDOVER_SECONDS must be at most ${MAX_HANDOVER_SECONDS}, since Fargate gives a stopping task two minutes`;
  if (/[1-9]/.test(settings.OTEL_TRACE_RATIO ?? '') && !settings.OTEL_GRPC_ENDPOINT_URL)
    yield 'OTEL_GRPC_ENDPOINT_URL must be set along with OTEL_TRACE_RATIO';
}

export function* clientRoleProblems(props: S3CacheFleetProps): Generator<string> {
  const { privateEndpoint, settings: { CLIENT_ROLES_HOSTS: hosts } = {} } = props;
  const roles = clientRolesOf(props).map((role, i) =>
    Token.isUnresolved(role.arn) ? { ...role, arn: `arn:aws:iam::000000000000:role/${i}` } : role,
  );
  yield* invalid('clientRoles', 'CLIENT_ROLES', withoutTokens(JSON.stringify(roles)));
  if (hosts?.includes('*')) yield 'CLIENT_ROLES_HOSTS must not hold *: the load balancer passes on any Host header';
  if (hosts && !privateEndpoint) yield 'CLIENT_ROLES_HOSTS is for the names of a private endpoint: leave it out';
  if (!hosts && roles.length > 0 && typeof privateEndpoint === 'object' && privateEndpoint.certificate)
    yield 'CLIENT_ROLES_HOSTS must hold the name in the certificate, by which clientRoles reach the private endpoint';
}

/** The stack grants what the routes need, so it has to read them even where they hold tokens. */
function* routeProblems(props: S3CacheFleetProps): Generator<string> {
  const text = tidy(props.settings?.UPSTREAM_ROUTES ?? '');
  if (/"(accessKeyId|secretAccessKey)"\s*:\s*"[^"]/.test(text)) {
    yield 'UPSTREAM_ROUTES must hold no access key, which the template would show: name a secret in "keySecret"';
    return;
  }
  const unreadable = text === '' ? [] : invalid('UPSTREAM_ROUTES', 'UPSTREAM_ROUTES', withoutTokens(text));
  yield* unreadable;
  if (unreadable.length > 0) return;
  for (const { keySecret, endpoint, buckets } of routesOf(props)) {
    if (keySecret && isKnown(keySecret) && !SECRET_ARN.test(keySecret))
      yield "keySecret in UPSTREAM_ROUTES must be a secret's whole ARN";
    if (isAwsEndpoint(endpoint ? new URL(withoutTokens(endpoint)) : undefined)) yield* bucketKindProblems(buckets);
  }
}

/** S3 reserves these endings. Such buckets have endpoints, IAM actions and ARNs of their own, and send no events. */
const OTHER_KINDS: readonly [ending: RegExp, kind: string][] = [
  [/--x-s3$/, 'a directory bucket'],
  [/--table-s3$/, 'a table bucket'],
  [/(-s3alias|--ol-s3|--op-s3|--xa-s3|\.mrap)$/, 'the alias of an access point'],
];

export function* bucketKindProblems(names: readonly string[]): Generator<string> {
  for (const name of names) {
    const [, kind] = OTHER_KINDS.find(([ending]) => ending.test(name)) ?? [];
    if (kind) yield `${name} is ${kind}, and the cache works only with general purpose buckets`;
  }
}

/** By the very reader that the servers use, so that a bad value stops the synthesis and not the tasks. */
export function invalid(what: string, setting: keyof typeof SCHEMA.shape, value: string | undefined): string[] {
  const issues = isKnown(value) ? SCHEMA.shape[setting].safeParse(value.trim()).error?.issues : undefined;
  return issues?.map(({ path, message }) => `${[what, ...path.map(String)].join('.')} ${message}`) ?? [];
}

/** Whether a value is there, and can be checked before the deployment. */
export function isKnown(value: string | undefined): value is string {
  return value !== undefined && !Token.isUnresolved(value);
}

/** Puts a plain name in the place of each token, so that the rest can be checked. */
function withoutTokens(text: string): string {
  return text.replace(TOKEN, (token) => `token-${token.replace(/\D/g, '')}`);
}
