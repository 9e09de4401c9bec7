// The settings in force, for people to read.
import { formatAddress } from '../net/address.ts';
import { objectName } from '../s3/target.ts';
import { SETTING_NAMES, type Settings } from './settings.ts';

export type Described = Partial<Record<keyof Settings, string | number | boolean>>;

/** Any other text may be a secret, so a new setting is hidden until it is listed here. */
const PLAIN_TEXT = /_(REGION|DIR|FILE|DOMAINS|HOSTS|PARAMS|PREFIXES|PROXIES|NODES|LEVEL|SERVICE|TLS)$/;

export function describeSettings(settings: Settings): Described {
  const described: Described = {};
  for (const name of SETTING_NAMES) {
    const value = settings[name];
    if (value !== undefined) described[name] = describe(name, value);
  }
  return described;
}

function describe(name: string, value: NonNullable<Settings[keyof Settings]>): string | number | boolean {
  if (typeof value === 'number' || typeof value === 'boolean') return value;
  if (PLAIN_TEXT.test(name)) return String(value);
  if (typeof value === 'string') return '(set)';
  if (Array.isArray(value)) return `(${value.length} set)`;
  if (value instanceof URL) return value.origin;
  return 'port' in value ? formatAddress(value) : `s3://${objectName(value)}`;
}
