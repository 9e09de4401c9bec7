import {
  type Environment,
  loadSettings,
  type Role,
  SETTING_NAMES,
  type Settings,
  SettingsError,
} from '../../lib/settings/settings.ts';
import type { Log } from '../../lib/telemetry/log.ts';
import { readEnvFile } from './env-file.ts';

/** Whoever uses one of these reads it from the settings anew, each time or after a reload. */
const RELOADED = [
  'CLIENT_ACCESS_KEY_ID',
  'CLIENT_SECRET_ACCESS_KEY',
  'CLIENT_KEYS',
  'CLIENT_ROLES',
  'UPSTREAM_ACCESS_KEY_ID',
  'UPSTREAM_SECRET_ACCESS_KEY',
  'CACHE_RULES',
  'CACHE_TTL_SECONDS',
  'CACHE_TTI_SECONDS',
  'CACHE_NEGATIVE_TTL_SECONDS',
  'CACHE_MAX_SIZE_BYTES',
  'CACHE_LOCAL_SIZE_BYTES',
  'LOG_LEVEL',
  'ACCESS_LOG',
] as const;

const READ_BY_NODE = ['NODE_EXTRA_CA_CERTS', 'NODE_OPTIONS', 'UV_THREADPOOL_SIZE'];

export function reloadable(environment: Environment = process.env): Environment {
  return Object.fromEntries(RELOADED.map((name) => [name, environment[name] ?? '']));
}

/** A server's environment, with the file of --config under it. */
export class Configuration {
  private readonly given: Environment;
  private inFile: Environment = {};

  /** The file goes into `process.env`, where the AWS SDK and workers find it too. */
  constructor(
    private readonly role: Role,
    private readonly file: string | undefined,
  ) {
    this.given = Object.fromEntries(Object.entries(process.env).filter(([, value]) => value?.trim()));
    Object.assign(process.env, this.read());
  }

  /** The variables that a reload brings. Throws if the file has become unusable, as a whole or in those. */
  reread(log: Log): Environment {
    const before = this.inFile;
    const fresh = this.read();
    loadSettings(fresh, this.role);
    const reloaded = reloadable(fresh);
    const changed = SETTING_NAMES.filter(
      (name) => !(name in reloaded) && (fresh[name] || '') !== (process.env[name] || ''),
    );
    if (changed.length > 0) log.warn({ settings: changed }, 'These settings have changed, and need a restart');
    const overruled = RELOADED.filter((name) => this.given[name] && this.inFile[name] !== before[name]);
    if (overruled.length > 0)
      log.warn({ settings: overruled }, 'These settings have changed in the file, but the environment wins over it');
    return reloaded;
  }

  /** Changes `settings` in place, or throws and changes nothing. `fit` is what was done to them at the start. */
  apply(reloaded: Environment, settings: Settings, fit: (given: Settings) => Settings): void {
    const fresh = fit(loadSettings({ ...process.env, ...reloaded }, this.role));
    Object.assign(process.env, reloaded);
    Object.assign(settings, Object.fromEntries(RELOADED.map((name) => [name, fresh[name]])));
  }

  private read(): Environment {
    const values = this.file ? readEnvFile(this.file) : {};
    // A program that passes the same file as the environment too, as systemd can, has given them in time.
    const tooLate = READ_BY_NODE.filter((name) => values[name] && !this.given[name]);
    if (tooLate.length > 0)
      throw new SettingsError(
        tooLate.map((name) => `${name} must be in the environment: Node reads it before --config`),
      );
    this.inFile = values;
    return { ...values, ...this.given };
  }
}
