// Settings that come from AWS Secrets Manager, and change while the process runs.
import * as z from 'zod/mini';
import { isLongEnoughForTls, MIN_TLS_TOKEN_LENGTH } from '../net/identity.ts';
import type { Credentials } from '../s3/auth/sigv4.ts';
import type { Log } from '../telemetry/log.ts';
import { clientKeyList } from './schema.ts';
import type { SecretVersion, Stage } from './secrets-manager.ts';
import { type ClientKey, clientKeys, type Settings } from './settings.ts';
import * as read from './values.ts';

/** After a failure, so that an outage of Secrets Manager delays few requests. */
const RETRY_MS = 30_000;

/**
 * Processes learn of a new fleet token up to one refresh apart. So all go on sending the old one until everybody
 * must know the new one, and accept it until nobody can still be sending it. These count refreshes, with one to spare.
 */
const SEND_OLD_TOKEN_FOR = 2;
const ACCEPT_OLD_TOKEN_FOR = 4;

const CLIENT_KEYS = read.json(
  z.pipe(
    z.transform((value: unknown) => [value].flat()),
    clientKeyList,
  ),
);
const UPSTREAM_KEY = read.json(z.object({ accessKeyId: z.string(), secretAccessKey: z.string() }));

/** The value of this moment, whether it is a plain setting or a secret. Loading one rejects if it cannot be had. */
export interface Live<T> {
  get(): T;
  /** Reads the secret again if that is due. It never rejects. */
  refresh(): Promise<unknown>;
}

/** `onRead` is called with the keys each time they have been read from a secret. */
export async function liveClientKeys(
  settings: Settings,
  log: Log,
  onRead: (keys: readonly ClientKey[]) => void,
): Promise<Live<readonly ClientKey[]>> {
  const id = settings.CLIENT_KEYS_SECRET;
  if (!id) return fixed(() => clientKeys(settings));
  const extras = (settings.CLIENT_KEYS_EXTRA_SECRETS ?? []).map((extra) => extraClientKeys(extra, log));
  const load = async (): Promise<ClientKey[]> => {
    const all = (await Promise.all([loadClientKeys(id), ...extras.map((loadExtra) => loadExtra())])).flat();
    // Of two with one id, the first counts.
    const keys = all.filter((key) => key === all.find(({ accessKeyId }) => accessKeyId === key.accessKeyId));
    onRead(keys);
    return keys;
  };
  return live('CLIENT_KEYS_SECRET', load, settings, log);
}

export async function liveTokens(settings: Settings, log: Log): Promise<Live<readonly string[]>> {
  const id = settings.FLEET_TOKEN_SECRET;
  if (!id) return fixed(() => settings.FLEET_TOKEN ?? []);
  const { get, refresh } = await live('FLEET_TOKEN_SECRET', () => loadTokens(id, settings), settings, log);
  return { get: (): readonly string[] => get()(Date.now()), refresh };
}

/** The cache's key for a store, from the secret that `setting` names. */
export function loadUpstreamKey(setting: string, id: string): Promise<Credentials> {
  return current(id)
    .then((version) => parse(UPSTREAM_KEY, version, 'JSON with accessKeyId and secretAccessKey'))
    .catch((cause: unknown) => Promise.reject(unusable(setting, cause)));
}

/** A front end starts and serves without these, so a secret that cannot be had costs only its own keys. */
function extraClientKeys(id: string, log: Log): () => Promise<ClientKey[]> {
  let known: ClientKey[] = [];
  return async () => {
    try {
      known = await loadClientKeys(id);
    } catch (error) {
      log.warn({ setting: 'CLIENT_KEYS_EXTRA_SECRETS', secret: id, error }, 'A secret cannot be read');
    }
    return known;
  };
}

export async function loadClientKeys(id: string): Promise<ClientKey[]> {
  const keys = parse(CLIENT_KEYS, await current(id), 'one key or a list of keys, in the JSON of CLIENT_KEYS');
  if (new Set(keys.map((key) => key.accessKeyId)).size < keys.length) throw new Error('It repeats an accessKeyId');
  return keys;
}

async function loadTokens(id: string, settings: Settings): Promise<(now: number) => readonly string[]> {
  const version = await current(id);
  const tokens = parse(read.tokenList, version, 'a token in printable ASCII');
  if (settings.FLEET_TLS !== 'off' && !tokens.every(isLongEnoughForTls))
    throw new Error(`With FLEET_TLS it must hold a token of at least ${MIN_TLS_TOKEN_LENGTH} characters`);
  const age = (now: number): number => (now - version.createdAt) / refreshMs(settings);
  const previous = age(Date.now()) < ACCEPT_OLD_TOKEN_FOR ? await fetchVersion(id, 'AWSPREVIOUS') : undefined;
  const old = read.tokenList.safeParse(previous?.text).data ?? [];
  return (now) => {
    if (age(now) < SEND_OLD_TOKEN_FOR) return [...old, ...tokens];
    return age(now) < ACCEPT_OLD_TOKEN_FOR ? [...tokens, ...old] : tokens;
  };
}

function refreshMs(settings: Settings): number {
  return settings.SECRETS_REFRESH_SECONDS * 1000;
}

function fixed<T>(get: () => T): Live<T> {
  return { get, async refresh(): Promise<void> {} };
}

async function live<T>(setting: string, load: () => Promise<T>, settings: Settings, log: Log): Promise<Live<T>> {
  const latest = cached(setting, load, refreshMs(settings), log);
  let value = await latest();
  return {
    get: (): T => value,
    async refresh(): Promise<void> {
      value = await latest();
    },
  };
}

/** Loads at most once in `periodMs`, by the wall clock. Once there is a value, a failure only keeps it in use. */
function cached<T>(setting: string, load: () => Promise<T>, periodMs: number, log: Log): () => Promise<T> {
  let known: { value: T; dueAt: number } | undefined;
  let loading: Promise<T> | undefined;
  const reload = async (): Promise<T> => {
    const began = Date.now();
    try {
      known = { value: await load(), dueAt: began + periodMs };
    } catch (error) {
      if (!known) throw unusable(setting, error);
      log.warn({ setting, error }, 'A secret cannot be refreshed, so its last value stays in use');
      known.dueAt = Date.now() + Math.min(periodMs, RETRY_MS);
    }
    return known.value;
  };
  return async () => {
    if (known && Date.now() < known.dueAt) return known.value;
    loading ??= reload().finally(() => {
      loading = undefined;
    });
    return loading;
  };
}

function unusable(setting: string, cause: unknown): Error {
  return new Error(`Cannot use the secret that ${setting} names`, { cause });
}

/** The SDK is slow to load, so only a process that has a secret loads it. */
async function fetchVersion(id: string, stage: Stage): Promise<SecretVersion | undefined> {
  return (await import('./secrets-manager.ts')).readSecret(id, stage);
}

async function current(id: string): Promise<SecretVersion> {
  const version = await fetchVersion(id, 'AWSCURRENT');
  if (!version) throw new Error('It does not exist');
  return version;
}

function parse<T>(reader: read.Reader<T>, { text }: SecretVersion, expected: string): T {
  const result = reader.safeParse(text);
  if (!result.success) throw new Error(`It must hold ${expected}`);
  return result.data;
}
