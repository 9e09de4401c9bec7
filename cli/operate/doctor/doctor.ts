import type { FleetStats } from '../../../lib/fleet/operations.ts';
import type { ObjectAddress } from '../../../lib/s3/target.ts';
import { SCHEMA } from '../../../lib/settings/schema.ts';
import { SettingsError, tidy } from '../../../lib/settings/settings.ts';
import { interruption, keyFromEnvironment, type Operation } from '../run.ts';
import { SdkClient } from '../sdk-client.ts';
import { paint, print, printable, printJson, s3Url } from '../terminal.ts';
import type { Finding } from './check.ts';
import { type Diagnosis, examine, type Result } from './examine.ts';
import { CHECK_NAMES, type CheckName } from './names.ts';

interface DoctorFlags {
  only?: CheckName[];
  store?: URL;
  eventTimeout: number;
}

const COLOURS = { pass: 'green', warn: 'yellow', fail: 'red', skip: 'gray' } as const;
const TALLIES: Record<Finding['status'], string> = { pass: 'passed', warn: 'warned', fail: 'failed', skip: 'skipped' };
const NAME_WIDTH = Math.max(...CHECK_NAMES.map((name) => name.length));
const INDENT = ' '.repeat('pass  '.length + NAME_WIDTH + 2);

export function doctor(prefix: ObjectAddress, { only, store: storeUrl, eventTimeout }: DoctorFlags): Operation {
  return async ({ connection }, json) => {
    const cache = new SdkClient(connection);
    const store = connectStore(storeUrl, connection.timeoutMs);
    const signal = interruption();
    signal.addEventListener('abort', () => process.stderr.write('\nInterrupted. Removing the scratch objects…\n'));
    const expectsEvents = (): Promise<boolean | undefined> =>
      cache.operate<FleetStats>('GET', 'stats', [['hottest', '0']], 'nodes').then(
        (stats) => stats.expectsEvents,
        () => undefined,
      );
    const options = { cache, store, prefix, only, signal, expectsEvents, eventTimeoutMs: eventTimeout * 1000 };
    const diagnosis = await examine(options, (result) => json || print(describeResult(result)));
    if (json) printJson(diagnosis);
    else print(describeEnd(diagnosis));
    return diagnosis.ok;
  };
}

/** Only where we are told, and only with a key that is given for it. */
function connectStore(flag: URL | undefined, timeoutMs: number): SdkClient | undefined {
  const setting = (name: string): string | undefined => tidy(process.env[name] ?? '') || undefined;
  const key = keyFromEnvironment('UPSTREAM');
  if (flag && !key)
    throw new SettingsError(['UPSTREAM_ACCESS_KEY_ID and UPSTREAM_SECRET_ACCESS_KEY must be set along with --store']);
  if (!key) return undefined;
  const { data, error } = SCHEMA.safeParse({
    UPSTREAM_ENDPOINT: flag?.origin ?? setting('UPSTREAM_ENDPOINT'),
    UPSTREAM_REGION: setting('UPSTREAM_REGION'),
  });
  if (error) throw new SettingsError(error.issues.map(({ path, message }) => `${path.join('')} ${message}`));
  const { UPSTREAM_ENDPOINT: endpoint, UPSTREAM_REGION: region } = data;
  const sessionToken = setting('UPSTREAM_SESSION_TOKEN');
  return endpoint && new SdkClient({ endpoint, region, key: { ...key, sessionToken }, timeoutMs });
}

function describeResult({ name, status, detail, advice }: Result): string {
  const lines = [...wrap(printable(detail)), ...(advice ? wrap(`→ ${advice}`) : [])];
  return `${paint(COLOURS[status], status)}  ${name.padEnd(NAME_WIDTH)}  ${lines.join(`\n${INDENT}`)}`;
}

/** In a terminal, text keeps to its column. */
function wrap(text: string): string[] {
  const width = process.stdout.columns - INDENT.length - 1;
  return width >= 30 ? (text.match(new RegExp(`\\S.{0,${width - 1}}(?= |$)|\\S+`, 'g')) ?? []) : [text];
}

function describeEnd({ checks, leftBehind, interrupted }: Diagnosis): string {
  const tallies = Object.entries(TALLIES).flatMap(([status, word]) => {
    const count = checks.filter((check) => check.status === status).length;
    return count > 0 ? [`${count} ${word}`] : [];
  });
  if (interrupted) tallies.push('the rest interrupted');
  const cleanUp =
    leftBehind.length === 0
      ? 'No scratch object is left.'
      : `These may be left, so please remove them:\n${leftBehind.map((name) => `  ${s3Url(name)}`).join('\n')}`;
  return `\n${tallies.join(', ')}. ${cleanUp}`;
}
