import * as z from 'zod/mini';
import { MAX_BLOCK_BYTES, SMALL_OBJECT_BYTES } from '../blocks/layout.ts';
import { MiB } from '../memory/bytes.ts';
import { LOG_LEVELS } from '../telemetry/log.ts';
import { routeList } from './routes.ts';
import * as read from './values.ts';

export const MIN_DISK_BYTES = 16 * MiB;
export const MAX_WORKERS = 64;
/** What WORKER_THREADS=auto is read as, until `serve` has chosen a number. */
export const AUTO_WORKERS = 0;

const filled = z.string({ error: 'must be text' }).check(z.minLength(1, { error: 'must not be empty' }));
const positive = z.number({ error: 'must be a number' }).check(z.positive({ error: 'must be above 0' }));

const time = z.union([z.number().check(z.nonnegative({ error: 'must be 0 or more' })), read.seconds(0)], {
  error: 'must be a number of seconds, or a time such as "15m"',
});

function size(min: number): z.ZodMiniType<number> {
  const error = `must be a size in bytes (at least ${min}), such as 1048576 or "512MiB"`;
  return z.union([z.int({ error }).check(z.gte(min, { error })), read.bytes(min)], { error });
}

const rights = {
  access: read.oneOf(['read', 'write', 'admin']),
  prefixes: z.optional(
    z
      .array(read.prefix, { error: 'must be a list' })
      .check(z.minLength(1, { error: 'must name a prefix, or be left out' })),
  ),
  requestsPerSecond: z.optional(positive),
};

const clientKey = z.strictObject(
  { accessKeyId: read.accessKeyId, secretAccessKey: filled, ...rights },
  read.onlyFields('accessKeyId, secretAccessKey, access, prefixes, requestsPerSecond'),
);

const clientRole = z.strictObject(
  { arn: read.principal, ...rights },
  read.onlyFields('arn, access, prefixes, requestsPerSecond'),
);

const clientRoleList = z.array(clientRole, { error: 'must be a JSON list' }).check(
  z.refine((roles) => new Set(roles.map(({ arn }) => arn)).size === roles.length, {
    error: 'must not repeat an arn',
  }),
);

const cacheRule = z.strictObject(
  {
    prefix: read.prefix,
    ttlSeconds: z.optional(time),
    cache: z.optional(read.trueOrFalse),
    revalidate: z.optional(read.trueOrFalse),
    warmOnWrite: z.optional(read.trueOrFalse),
    prefetch: z.optional(read.trueOrFalse),
    listSeconds: z.optional(time),
    maxBytes: z.optional(size(1)),
    reservedBytes: z.optional(size(0)),
  },
  read.onlyFields('prefix, ttlSeconds, cache, revalidate, warmOnWrite, prefetch, listSeconds, maxBytes, reservedBytes'),
);

export const clientKeyList = z.array(clientKey, { error: 'must be a JSON list' });

/** A temporary one has the `role` that it was given to. */
export type ClientKey = z.output<typeof clientKey> & { role?: string; caller?: string };
export type ClientRole = z.output<typeof clientRole>;
export type CacheRule = z.output<typeof cacheRule>;

/** Every environment variable, with its default as a user would type it. docs/configuration.md is checked against it. */
export const SCHEMA = z.object({
  LISTEN_ADDR: z.prefault(read.address, '0.0.0.0:8080'),
  VIRTUAL_HOST_DOMAINS: z.optional(read.domainList),
  TLS_CERT_FILE: z.optional(read.text),
  TLS_KEY_FILE: z.optional(read.text),
  TLS_OFFLOADED: z.prefault(read.flag, 'false'),
  WORKER_THREADS: z.prefault(read.wholeNumberOrAuto(1, MAX_WORKERS, AUTO_WORKERS), '1'),
  MAX_REQUESTS: z.prefault(read.wholeNumber(1), '1024'),
  CLIENT_TIMEOUT_SECONDS: z.prefault(read.seconds(0.1, 86_400), '60'),
  CLIENT_ACCESS_KEY_ID: z.optional(read.accessKeyId),
  CLIENT_SECRET_ACCESS_KEY: z.optional(read.text),
  CLIENT_KEYS: z.optional(read.json(clientKeyList)),
  CLIENT_KEYS_SECRET: z.optional(read.text),
  CLIENT_KEYS_EXTRA_SECRETS: z.optional(read.nameList),
  CLIENT_ROLES: z.optional(read.json(clientRoleList)),
  CLIENT_ROLES_HOSTS: z.optional(read.hostList),
  CLIENT_ROLES_STS_ENDPOINT: z.optional(read.origin),
  CLIENT_SIGNATURE_V2: z.prefault(read.flag, 'true'),
  PUBLIC_PREFIXES: z.optional(read.prefixList),
  WRITABLE_PREFIXES: z.optional(read.prefixListOrNone),
  EXISTING_BUCKETS: z.optional(read.bucketList),

  UPSTREAM_ENDPOINT: z.optional(read.origin),
  UPSTREAM_REGION: z.prefault(read.region, 'us-east-1'),
  UPSTREAM_ACCESS_KEY_ID: z.optional(read.accessKeyId),
  UPSTREAM_SECRET_ACCESS_KEY: z.optional(read.text),
  UPSTREAM_KEY_SECRET: z.optional(read.text),
  UPSTREAM_ANONYMOUS: z.prefault(read.flag, 'false'),
  UPSTREAM_VIRTUAL_HOSTS: z.prefault(read.flag, 'false'),
  UPSTREAM_ROUTES: z.optional(read.json(routeList)),
  UPSTREAM_TIMEOUT_SECONDS: z.prefault(read.seconds(0.1, 3600), '30'),
  UPSTREAM_HEDGE_RATIO: z.prefault(read.ratio, '0.05'),
  HTTPS_PROXY: z.optional(read.text),
  HTTP_PROXY: z.optional(read.text),
  NO_PROXY: z.optional(read.text),

  CACHE_ENABLED: z.prefault(read.flag, 'true'),
  CACHE_DRYRUN: z.prefault(read.flag, 'false'),
  CACHE_IGNORED_PARAMS: z.optional(read.unknownParams),
  CACHE_LOCAL_SIZE_BYTES: z.prefault(read.bytes(0), '128MiB'),
  CACHE_SHARDS: z.prefault(read.wholeNumber(1, 1024), '16'),
  CACHE_MAX_ENTRIES: z.optional(read.wholeNumber(1)),
  CACHE_MAX_SIZE_BYTES: z.prefault(read.bytes(1), '1GiB'),
  CACHE_MAX_OBJECT_SIZE_BYTES: z.optional(read.bytes(0)),
  CACHE_BLOCK_SIZE_BYTES: z.prefault(read.bytes(SMALL_OBJECT_BYTES, MAX_BLOCK_BYTES), '1MiB'),
  CACHE_TTL_SECONDS: z.prefault(read.seconds(0.001), '86400'),
  CACHE_TTI_SECONDS: z.prefault(read.seconds(0), '0'),
  CACHE_NEGATIVE_TTL_SECONDS: z.prefault(read.seconds(0), '0'),
  CACHE_PREFETCH: z.prefault(read.flag, 'true'),
  CACHE_REVALIDATE: z.prefault(read.flag, 'false'),
  CACHE_STALE_IF_ERROR_SECONDS: z.prefault(read.seconds(0), '0'),
  CACHE_DISK_DIR: z.optional(read.text),
  CACHE_DISK_SIZE_BYTES: z.optional(read.bytes(MIN_DISK_BYTES)),
  CACHE_DISK_KEY: z.optional(read.hexKey),
  CACHE_RULES: z.optional(read.json(z.array(cacheRule, { error: 'must be a JSON list' }))),

  FLEET_ROSTER: z.optional(read.objectUrl),
  FLEET_ROSTER_REGION: z.optional(read.region),
  FLEET_ROSTER_ENDPOINT: z.optional(read.origin),
  FLEET_NODES: z.optional(read.addressList),
  FLEET_LISTEN_ADDR: z.prefault(read.address, '127.0.0.1:7070'),
  FLEET_ADVERTISE_ADDR: z.optional(read.address),
  FLEET_TOKEN: z.optional(read.tokenList),
  FLEET_TOKEN_SECRET: z.optional(read.text),
  FLEET_TLS: z.prefault(read.oneOf(['off', 'on', 'require'], { false: 'off', true: 'on', required: 'require' }), 'off'),
  FLEET_LEASE_SECONDS: z.prefault(read.seconds(0.1, 60), '3'),
  FLEET_GRANTS: z.prefault(read.flag, 'true'),
  FLEET_HANDOVER_SECONDS: z.prefault(read.seconds(0, 3600), '20'),

  ADMIN_ADDR: z.optional(read.address),
  ADMIN_SHOW_NAMES: z.prefault(read.flag, 'false'),
  EVENTS_TOKEN: z.optional(read.text),
  EVENTS_EXPECTED: z.prefault(read.flag, 'false'),
  PROMETHEUS_TEXTFILE_DIR: z.optional(read.text),
  OTEL_GRPC_ENDPOINT_URL: z.optional(read.origin),
  OTEL_METRIC_EXPORT_INTERVAL: z.prefault(read.wholeNumber(100, 86_400_000), '60000'),
  OTEL_TRACE_RATIO: z.prefault(read.ratio, '0'),
  ACCESS_LOG: z.prefault(read.flag, 'false'),
  TRUSTED_PROXIES: z.optional(read.networkList),
  SECRETS_REFRESH_SECONDS: z.prefault(read.seconds(0.1, 86_400), '300'),
  CLOUDWATCH_SERVICE: z.optional(read.text),
  LOG_LEVEL: z.prefault(read.oneOf(LOG_LEVELS, { warning: 'warn', off: 'silent' }), 'info'),
});

export type Settings = z.output<typeof SCHEMA>;
