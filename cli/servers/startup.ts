// What `serve` and `node` say as they start, what --check prints, and what SIGHUP does.
import { describeSettings } from '../../lib/settings/describe.ts';
import type { Role, Settings } from '../../lib/settings/settings.ts';
import { storesOf } from '../../lib/settings/store.ts';
import type { Log } from '../../lib/telemetry/log.ts';
import manifest from '../../package.json' with { type: 'json' };
import { printable } from '../operate/terminal.ts';
import { hasFleet } from './front-end.ts';
import { type Probe, probe, probeFiles, probeRosterWrites } from './probe.ts';
import { probeNodes } from './probe-nodes.ts';
import { doubtsAbout, type Finding } from './warnings.ts';

export interface ServerFlags {
  config?: string;
  check?: true;
}

const WORTH_LOGGING =
  /^(FLEET_(ROSTER|NODES|TLS)|WORKER_THREADS|CACHE_((MAX|LOCAL|DISK)_SIZE_BYTES|TTL_SECONDS|ENABLED|DRYRUN))$/;

export function announce(settings: Settings, role: Role, log: Log): void {
  const chosen = Object.entries(describeSettings(settings)).filter(([name]) => WORTH_LOGGING.test(name));
  log.info({ ...summary(settings, role), settings: Object.fromEntries(chosen) }, 'Starting');
  for (const { message, fields } of doubtsAbout(process.env, settings)) log.warn(fields, message);
}

/** Nobody waits for it, because a cache must come up while its store is down. */
export async function logProbes(settings: Settings, log: Log): Promise<void> {
  for (const { verdict, message, fields } of await probe(settings))
    log[verdict === 'good' ? 'info' : 'warn'](fields, message);
}

export async function check(settings: Settings, role: Role): Promise<never> {
  const probes = [
    ...probeFiles(settings, role),
    ...(await Promise.all([probe(settings), probeNodes(settings)])).flat(),
  ];
  // Whatever has failed so far would only be reported twice.
  if (role === 'node' && !probes.some(isBad)) probes.push(...(await probeRosterWrites(settings)));
  const line = (label: string, { message, fields }: Finding): string => {
    const details = Object.entries(fields).filter(([, value]) => value !== undefined);
    return [`${label.padEnd(8)}${message}`, ...details.map(([name, value]) => `        ${name}: ${value}`)]
      .map(printable)
      .join('\n');
  };
  const lines = [
    ...Object.entries({ ...summary(settings, role), ...describeSettings(settings) }).map(([name, value]) =>
      printable(`${name.padEnd(30)}${value}`),
    ),
    '',
    ...[...doubtsAbout(process.env, settings)].map((doubt) => line('warning', doubt)),
    ...probes.map((it) => line({ good: 'ok', doubtful: 'warning', bad: 'FAILED' }[it.verdict], it)),
  ];
  await new Promise((resolve) => process.stdout.write(`${lines.join('\n')}\n`, resolve));
  process.exit(probes.some(isBad) ? 1 : 0);
}

function isBad({ verdict }: Probe): boolean {
  return verdict === 'bad';
}

export function reloadOnHangUp(log: Log, reload: () => void): void {
  process.on('SIGHUP', () => {
    try {
      reload();
      log.info({}, 'Reloaded the settings');
    } catch (error) {
      log.error({ error }, 'The settings cannot be reloaded, so the last good ones stay in use');
    }
  });
}

function summary(settings: Settings, role: Role): Record<string, string> {
  const mode = role === 'node' ? 'node' : hasFleet(settings) ? 'front end of a fleet' : 'alone';
  const store = storesOf(settings).map(({ endpoint }) => endpoint.origin);
  return { version: manifest.version, mode, store: store.join(', ') };
}
