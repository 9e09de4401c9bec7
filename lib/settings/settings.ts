import { workersCopyBytes } from '../memory/plan.ts';
import { type Address, isLoopback, isWildcard, parseAddress } from '../net/address.ts';
import { isLongEnoughForTls, MIN_TLS_TOKEN_LENGTH } from '../net/identity.ts';
import { PROXY_VARIABLES } from './proxy.ts';
import { takesVirtualHosts } from './routes.ts';
import { type ClientKey, SCHEMA, type Settings } from './schema.ts';

export type { CacheRule, ClientKey, ClientRole, Settings } from './schema.ts';

export type Environment = Record<string, string | undefined>;

/** What a process is for decides which settings it cannot do without. */
export type Role = 'front-end' | 'node' | 'events';

export const SETTING_NAMES = Object.keys(SCHEMA.shape) as (keyof Settings)[];

type Given = Partial<Record<keyof Settings, string>>;

/** Names every bad variable at once, and repeats no value. */
export class SettingsError extends Error {
  constructor(readonly problems: readonly string[]) {
    super(`Please correct these settings:\n${problems.map((problem) => `  ${problem}`).join('\n')}`);
  }
}

export function loadSettings(environment: Environment, role: Role): Settings {
  const given: Given = {};
  for (const name of SETTING_NAMES) {
    const inLowerCase = PROXY_VARIABLES.some((it) => it === name) ? environment[name.toLowerCase()] : undefined;
    const value = tidy(inLowerCase || (environment[name] ?? ''));
    if (value !== '') given[name] = value;
  }
  const result = SCHEMA.safeParse(given);
  const problems = [
    ...(result.error?.issues ?? []).map(({ path, message }) => `${formatPath(path)} ${message}`),
    ...conflicts(given, role, environment),
    ...repeatedKeys(given),
    ...(result.success ? storeConflicts(result.data) : []),
    ...(result.success ? tlsConflicts(result.data, role) : []),
    ...(result.success ? reserveConflicts(result.data, role) : []),
    ...(result.success && role === 'front-end' ? roleConflicts(result.data) : []),
  ];
  if (!result.success || problems.length > 0) throw new SettingsError(problems);
  return result.data;
}

export function clientKeys(settings: Settings): ClientKey[] {
  const { CLIENT_ACCESS_KEY_ID: accessKeyId, CLIENT_SECRET_ACCESS_KEY: secretAccessKey, CLIENT_KEYS = [] } = settings;
  return accessKeyId && secretAccessKey
    ? [{ accessKeyId, secretAccessKey, access: 'admin' }, ...CLIENT_KEYS]
    : CLIENT_KEYS;
}

export function hasFullRights(key: ClientKey): boolean {
  return key.access === 'admin' && !key.prefixes;
}

/** An env file leaves spaces and carriage returns in a value, and `docker --env-file` leaves the quotes as well. */
export function tidy(value: string): string {
  return value
    .trim()
    .replace(/^(["'])(.*)\1$/s, '$2')
    .trim();
}

function formatPath(path: readonly PropertyKey[]): string {
  return path
    .map((step, i) => (typeof step === 'number' ? `[${step}]` : `${i > 0 ? '.' : ''}${String(step)}`))
    .join('');
}

const PAIRS = [
  ['CLIENT_ACCESS_KEY_ID', 'CLIENT_SECRET_ACCESS_KEY'],
  ['UPSTREAM_ACCESS_KEY_ID', 'UPSTREAM_SECRET_ACCESS_KEY'],
  ['TLS_CERT_FILE', 'TLS_KEY_FILE'],
  ['CACHE_DISK_DIR', 'CACHE_DISK_SIZE_BYTES'],
] as const;

const ALTERNATIVES = [
  ['FLEET_ROSTER', 'FLEET_NODES'],
  ['CLIENT_KEYS', 'CLIENT_KEYS_SECRET'],
  ['CLIENT_ACCESS_KEY_ID', 'CLIENT_KEYS_SECRET'],
  ['UPSTREAM_ACCESS_KEY_ID', 'UPSTREAM_KEY_SECRET'],
  ['FLEET_TOKEN', 'FLEET_TOKEN_SECRET'],
] as const;

function* conflicts(given: Given, role: Role, environment: Environment): Generator<string> {
  for (const [first, second] of PAIRS) {
    if (given[first] && !given[second]) yield `${second} must be set along with ${first}`;
    if (given[second] && !given[first]) yield `${first} must be set along with ${second}`;
  }
  if (/[1-9]/.test(given.OTEL_TRACE_RATIO ?? '') && !given.OTEL_GRPC_ENDPOINT_URL)
    yield 'OTEL_GRPC_ENDPOINT_URL must be set along with OTEL_TRACE_RATIO';
  if (given.CLIENT_KEYS_EXTRA_SECRETS && !given.CLIENT_KEYS_SECRET)
    yield 'CLIENT_KEYS_SECRET must be set along with CLIENT_KEYS_EXTRA_SECRETS';
  for (const [first, second] of ALTERNATIVES) {
    if (given[first] && given[second]) yield `${first} and ${second} are alternatives: set only one`;
  }
  const hasKeys =
    given.CLIENT_ACCESS_KEY_ID || given.CLIENT_SECRET_ACCESS_KEY || /[^[\]\s]/.test(given.CLIENT_KEYS ?? '');
  if (role === 'front-end' && !hasKeys && !given.CLIENT_KEYS_SECRET)
    yield 'CLIENT_ACCESS_KEY_ID and CLIENT_SECRET_ACCESS_KEY, or CLIENT_KEYS, must be set';
  if (role === 'events' && !given.FLEET_ROSTER && !given.FLEET_NODES) yield 'FLEET_ROSTER or FLEET_NODES must be set';
  const listen = parseAddress(given.FLEET_LISTEN_ADDR ?? '');
  if (role === 'node' && listen) yield* exposureConflicts(listen, given, environment);
}

function* exposureConflicts(listen: Address, given: Given, environment: Environment): Generator<string> {
  if (!isLoopback(listen) && !given.FLEET_TOKEN && !given.FLEET_TOKEN_SECRET)
    yield 'FLEET_TOKEN must be set when FLEET_LISTEN_ADDR is not on loopback';
  const advertised = parseAddress(given.FLEET_ADVERTISE_ADDR ?? '');
  const reachable = advertised
    ? !isWildcard(advertised)
    : !isWildcard(listen) || environment.ECS_CONTAINER_METADATA_URI_V4;
  if (given.FLEET_ROSTER && !reachable)
    yield 'FLEET_ADVERTISE_ADDR must be the address at which others reach this node';
}

function repeatedKeys(given: Given): string[] {
  const listed = SCHEMA.shape.CLIENT_KEYS.safeParse(given.CLIENT_KEYS).data ?? [];
  const ids = [given.CLIENT_ACCESS_KEY_ID, ...listed.map((key) => key.accessKeyId)];
  const repeats = new Set(ids).size < ids.length;
  return repeats ? ['CLIENT_KEYS must not repeat an accessKeyId, nor that of CLIENT_ACCESS_KEY_ID'] : [];
}

function* storeConflicts(settings: Settings): Generator<string> {
  const { UPSTREAM_ANONYMOUS, FLEET_ROSTER: roster } = settings;
  for (const name of ['UPSTREAM_ACCESS_KEY_ID', 'UPSTREAM_KEY_SECRET'] as const) {
    if (UPSTREAM_ANONYMOUS && settings[name]) yield `UPSTREAM_ANONYMOUS and ${name} are alternatives: set only one`;
  }
  if (settings.UPSTREAM_VIRTUAL_HOSTS && !takesVirtualHosts(settings.UPSTREAM_ENDPOINT))
    yield 'UPSTREAM_VIRTUAL_HOSTS needs a host name in UPSTREAM_ENDPOINT, and not an IP address';
  if (!roster || settings.FLEET_ROSTER_REGION || settings.FLEET_ROSTER_ENDPOINT) return;
  const route = settings.UPSTREAM_ROUTES?.find(({ buckets }) => buckets.includes(roster.bucket));
  if (route ? route.anonymous : UPSTREAM_ANONYMOUS)
    yield 'FLEET_ROSTER must not be on an anonymous store: give its bucket a route with an access key in UPSTREAM_ROUTES';
}

function* tlsConflicts(settings: Settings, role: Role): Generator<string> {
  const isInFleet = role === 'node' || settings.FLEET_ROSTER || settings.FLEET_NODES;
  if (settings.FLEET_TLS === 'off' || !isInFleet || settings.FLEET_TOKEN_SECRET) return;
  if (!settings.FLEET_TOKEN?.every(isLongEnoughForTls))
    yield `FLEET_TLS needs a FLEET_TOKEN of at least ${MIN_TLS_TOKEN_LENGTH} characters, as from openssl rand -hex 20`;
}

/** Only a process that holds the cache knows the budget that the reserves have to fit into. */
export function* reserveConflicts(settings: Settings, role: Role): Generator<string> {
  const { CACHE_RULES = [], CACHE_MAX_SIZE_BYTES: budget } = settings;
  for (const [i, { maxBytes = Infinity, reservedBytes = 0 }] of CACHE_RULES.entries())
    if (reservedBytes > maxBytes) yield `CACHE_RULES[${i}].reservedBytes must not be above that rule's maxBytes`;
  if (role !== 'node' && (settings.FLEET_ROSTER || settings.FLEET_NODES)) return;
  const hasWorkers = role !== 'node' && settings.WORKER_THREADS > 1;
  const room = Math.floor(budget - (hasWorkers ? workersCopyBytes(budget, settings.CACHE_LOCAL_SIZE_BYTES) : 0));
  const reserved = CACHE_RULES.reduce((sum, { reservedBytes = 0 }) => sum + reservedBytes, 0);
  if (reserved > room)
    yield `CACHE_RULES reserve ${reserved} bytes, and the cache has only ${room}: lower their reservedBytes, or give the cache more memory`;
}

function* roleConflicts(settings: Settings): Generator<string> {
  if (!settings.CLIENT_ROLES?.length) return;
  if (!settings.CLIENT_ROLES_HOSTS && isWildcard(settings.LISTEN_ADDR))
    yield 'CLIENT_ROLES_HOSTS must be set along with CLIENT_ROLES, to the names by which clients reach this cache';
  if (!settings.CLIENT_KEYS_SECRET && !clientKeys(settings).some(hasFullRights))
    yield 'CLIENT_ROLES needs a client key with admin access and no prefixes, from which temporary keys are derived';
}
