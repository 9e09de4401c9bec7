// Tries the stores and the roster once, with requests that change nothing.
import { accessSync, constants, existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { readCertificate } from '../../front-end/certificate.ts';
import { parseRoster } from '../../lib/fleet/roster.ts';
import { RosterKeeper } from '../../lib/fleet/roster-keeper.ts';
import { S3RosterFile } from '../../lib/fleet/s3-roster-file.ts';
import { collect, KiB } from '../../lib/memory/bytes.ts';
import { usualCodeOf } from '../../lib/s3/error-document.ts';
import { type ObjectAddress, objectName, type Params, splitName } from '../../lib/s3/target.ts';
import { HttpUpstream } from '../../lib/s3/upstream/http-upstream.ts';
import { UpstreamError } from '../../lib/s3/upstream/upstream.ts';
import { adviceOn, skewWarning } from '../../lib/settings/advice.ts';
import { type Role, type Settings, SettingsError } from '../../lib/settings/settings.ts';
import { PerStore, rosterAccess, type Store } from '../../lib/settings/store.ts';
import { createLog, describeError } from '../../lib/telemetry/log.ts';
import { hasFleet } from './front-end.ts';
import type { Finding } from './warnings.ts';

export interface Probe extends Finding {
  /** `doubtful` may well be right, as before a fleet's first start. */
  verdict: 'good' | 'doubtful' | 'bad';
}

const TIMEOUT_MS = 5000;
const MAX_BUCKETS = 20;
const MAX_ANSWER_BYTES = 1024 * KiB;

export async function probe(settings: Settings): Promise<Probe[]> {
  const stores = new PerStore(settings, (store) => store);
  const named = [...bucketsIn(settings)].slice(0, MAX_BUCKETS);
  const ofStores = stores.all.map((store) =>
    probeStore(
      store,
      named.filter(([bucket]) => stores.of(bucket) === store),
    ),
  );
  const { FLEET_ROSTER: roster } = settings;
  const ofRoster = roster ? [probeRoster(rosterAccess(settings, roster.bucket), roster)] : [];
  return (await Promise.all([...ofStores, ...ofRoster])).flat();
}

/** What would stop a start. It claims no folder, because the server may be running. */
export function probeFiles(settings: Settings, role: Role): Probe[] {
  const hasDisk = role === 'node' || !hasFleet(settings);
  const checks = {
    TLS_CERT_FILE: (): unknown => role === 'front-end' && readCertificate(settings),
    CACHE_DISK_DIR: (path: string): unknown => hasDisk && checkWritable(existingPartOf(path)),
    PROMETHEUS_TEXTFILE_DIR: checkWritable,
  };
  return Object.entries(checks).flatMap(([setting, check]) => {
    const path = settings[setting as keyof typeof checks];
    try {
      if (path) check(path);
      return [];
    } catch (error) {
      const why = error instanceof SettingsError ? error.problems.join() : describeError(error);
      return { verdict: 'bad', message: 'A file or folder cannot be used', fields: { setting, error: why } };
    }
  });
}

function existingPartOf(path: string): string {
  return existsSync(path) ? path : existingPartOf(dirname(path));
}

function checkWritable(folder: string): void {
  accessSync(`${folder}/`, constants.W_OK);
}

/** Each bucket that a setting names, with that setting. */
function bucketsIn(settings: Settings): Map<string, string> {
  const prefixes = {
    CLIENT_KEYS: settings.CLIENT_KEYS?.flatMap((it) => it.prefixes ?? []),
    CLIENT_ROLES: settings.CLIENT_ROLES?.flatMap((it) => it.prefixes ?? []),
    PUBLIC_PREFIXES: settings.PUBLIC_PREFIXES,
    CACHE_RULES: settings.CACHE_RULES?.map((it) => it.prefix),
    UPSTREAM_ROUTES: settings.UPSTREAM_ROUTES?.flatMap((it) => it.buckets),
  };
  return new Map(
    Object.entries(prefixes).flatMap(([setting, all = []]) =>
      all.map((it) => [splitName(it).bucket, setting] as const),
    ),
  );
}

/** AccessDenied is a good answer: the store knew the key, and an identity need not be allowed to list. */
async function probeStore(store: Store, buckets: [bucket: string, setting: string][]): Promise<Probe[]> {
  const fields = { store: store.endpoint.origin };
  const probes: Probe[] = [];
  const onSkew = (aheadMs: number): void => void probes.push({ verdict: 'doubtful', ...skewWarning(store, aheadMs) });
  const upstream = new HttpUpstream({ ...store, timeoutMs: TIMEOUT_MS, onSkew });
  for (const [bucket, setting] of buckets.length > 0 ? buckets : [['', ''] as const]) {
    const { fault } = await ask(upstream, { bucket, key: '' }, [[bucket ? 'max-keys' : 'max-buckets', '1']]);
    const isHomePage = !store.credentials && bucket === '' && typeof fault === 'string';
    if (fault === undefined || fault === 'AccessDenied' || isHomePage) continue;
    if (fault !== 'NoSuchBucket') return [failure('The store cannot be used', fault, store, fields)];
    probes.push({
      verdict: 'bad',
      message: 'A bucket that a setting names does not exist',
      fields: { bucket, setting },
    });
  }
  return [{ verdict: 'good', message: 'The store answers', fields }, ...probes];
}

async function probeRoster(store: Store, object: ObjectAddress): Promise<Probe> {
  const fields = { roster: `s3://${objectName(object)}` };
  const { fault, body } = await readRoster(store, object);
  if (fault !== undefined && fault !== 'NoSuchKey') return failure('FLEET_ROSTER cannot be read', fault, store, fields);
  const roster = fault ? { nodes: [] } : parseRoster(body);
  if (typeof roster === 'string')
    return {
      verdict: 'bad',
      message: 'FLEET_ROSTER names an object that this release cannot read as a roster',
      fields,
    };
  if (roster.nodes.length > 0)
    return { verdict: 'good', message: 'The roster can be read', fields: { ...fields, nodes: roster.nodes.length } };
  const message = 'No node is in this roster. If nodes are running, check that they have the same FLEET_ROSTER';
  return { verdict: 'doubtful', message, fields };
}

/** What a node asks of the roster's store before it joins. */
export async function probeRosterWrites(settings: Settings): Promise<Probe[]> {
  const { FLEET_ROSTER: object } = settings;
  if (!object) return [];
  const file = new S3RosterFile(rosterAccess(settings, object.bucket), object);
  const keeper = new RosterKeeper(file, Math.round(settings.FLEET_LEASE_SECONDS * 1000), createLog('silent'));
  const fields = { roster: file.url };
  try {
    await keeper.tryConditionalPut();
    return [{ verdict: 'good', message: "The roster's store heeds conditions on a write", fields }];
  } catch (error) {
    return [
      { verdict: 'bad', message: 'A node cannot join the fleet', fields: { ...fields, error: describeError(error) } },
    ];
  }
}

/** None if the roster cannot be read, which `probe` reports. Unlike a server, this makes no roster where there is none. */
export async function listedNodes(settings: Settings): Promise<readonly string[]> {
  const { FLEET_ROSTER: object, FLEET_NODES: nodes = [] } = settings;
  if (!object) return nodes;
  const roster = parseRoster((await readRoster(rosterAccess(settings, object.bucket), object)).body);
  return typeof roster === 'string' ? [] : roster.nodes;
}

function readRoster(store: Store, object: ObjectAddress): ReturnType<typeof ask> {
  return ask(new HttpUpstream({ ...store, timeoutMs: TIMEOUT_MS }), object, []);
}

function failure(message: string, fault: unknown, store: Store, fields: Finding['fields']): Probe {
  return {
    verdict: 'bad',
    message,
    fields: { ...fields, error: describeError(fault), advice: adviceOn(fault, store) },
  };
}

/** A fault is the store's error code, or why there was no answer. */
async function ask(
  upstream: HttpUpstream,
  object: ObjectAddress,
  params: Params,
): Promise<{ fault?: unknown; body: string }> {
  try {
    const response = await upstream.send({ method: 'GET', ...object, params, headers: {}, onNewConnection: true });
    if (response.status === 200 && object.key === '' && /xml/.test(response.headers['content-type'] ?? 'xml')) {
      response.discard();
      return { body: '' };
    }
    const body = await collect(response.body, MAX_ANSWER_BYTES, () => new Error('The answer is too long'));
    if (response.status === 200 && object.key !== '') return { body: String(body) };
    return { fault: usualCodeOf(body) ?? `It answered ${response.status}, and not as S3 does`, body: '' };
  } catch (error) {
    return { fault: error instanceof UpstreamError ? error.cause : error, body: '' };
  }
}
