// How each kind of value is read, as people type it. No message here repeats its input, which may be a secret.

import * as z from 'zod/mini';
import { type Address, parseAddress } from '../net/address.ts';
import { parseNetwork } from '../net/client-address.ts';
import { addressOf, identityOf, parseEntry } from '../net/node-entry.ts';
import { principalOf } from '../s3/auth/principal.ts';
import { meansSomethingToS3 } from '../s3/parameters.ts';
import { isBucketName, type ObjectAddress, splitName } from '../s3/target.ts';

export type Reader<T> = z.ZodMiniType<T, string>;

function reader<T>(expected: string, read: (text: string) => T | undefined): Reader<T> {
  return z.pipe(
    z.string({ error: `must be ${expected}` }),
    z.transform((text, payload) => {
      const value = read(text);
      if (value === undefined) payload.issues.push({ code: 'custom', message: `must be ${expected}`, input: text });
      return value as T;
    }),
  );
}

export function onlyFields(names: string): { error: string } {
  return { error: `must be an object with only these fields: ${names}` };
}

/** In JSON, where it is no text. */
export const trueOrFalse = z.boolean({ error: 'must be true or false' });

export const text: Reader<string> = reader('text', (value) => value);

/** It travels in the Authorization header, where a comma ends it. */
export const accessKeyId: Reader<string> = reader('printable ASCII with no comma', (value) =>
  /^[ -~]+$/.test(value) && !value.includes(',') ? value : undefined,
);

export const hexKey: Reader<string> = reader('64 hexadecimal digits, as from openssl rand -hex 32', (value) =>
  /^[0-9a-f]{64}$/i.test(value) ? value : undefined,
);

export const flag: Reader<boolean> = reader('true or false', (value) => {
  if (/^(true|1|yes|y|on)$/i.test(value)) return true;
  return /^(false|0|no|n|off)$/i.test(value) ? false : undefined;
});

export function oneOf<T extends string>(choices: readonly T[], aliases: Record<string, T> = {}): Reader<T> {
  const spellings = new Map([...choices.map((choice) => [choice, choice] as const), ...Object.entries(aliases)]);
  return reader(`one of ${choices.join(', ')}`, (value) => spellings.get(value.toLowerCase()));
}

/** A number and an optional unit. `1,000` and `1.000` mean different things in different countries, and are refused. */
function parseQuantity(value: string, units: Record<string, number>): number | undefined {
  const [, digits, unit = ''] = /^(\d+(?:_\d{3})*(?:\.\d+)?) ?([a-z]*)$/i.exec(value) ?? [];
  if (digits === undefined || /^[1-9]\d{0,2}\.\d{3}$/.test(digits) || !Object.hasOwn(units, unit.toLowerCase()))
    return undefined;
  return Number(digits.replaceAll('_', '')) * (units[unit.toLowerCase()] as number);
}

function within(value: number | undefined, min: number, max: number): number | undefined {
  return value !== undefined && value >= min && value <= max ? value : undefined;
}

export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): Reader<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return reader(`a whole number ${range}`, (value) =>
    value.includes('.') ? undefined : within(parseQuantity(value, { '': 1 }), min, max),
  );
}

/** `auto` is read as the number `auto`, which is out of the range. */
export function wholeNumberOrAuto(min: number, max: number, auto: number): Reader<number> {
  return reader(`a whole number from ${min} to ${max}, or auto`, (value) =>
    /^auto$/i.test(value) ? auto : wholeNumber(min, max).safeParse(value).data,
  );
}

export const ratio: Reader<number> = reader('a share from 0 to 1, such as 0.01 or 1%', (value) => {
  const [, digits, percent] = /^(\d*\.?\d+) ?(%?)$/.exec(value) ?? [];
  return within(Number(digits) / (percent ? 100 : 1), 0, 1);
});

/** A bare `M` is 2^20 to Docker and 10^6 to Kubernetes, so it is refused. */
const BYTE_UNITS: Record<string, number> = Object.fromEntries([
  ['', 1],
  ['b', 1],
  ...[...'kmgt'].flatMap((letter, i) => [
    [`${letter}b`, 1000 ** (i + 1)],
    [`${letter}i`, 1024 ** (i + 1)],
    [`${letter}ib`, 1024 ** (i + 1)],
  ]),
]);

export function parseBytes(value: string): number | undefined {
  const size = /\.\d+ ?b?$/i.test(value) ? undefined : parseQuantity(value, BYTE_UNITS);
  return size === undefined ? undefined : Math.floor(size);
}

export function bytes(min: number, max = Number.MAX_SAFE_INTEGER): Reader<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `at least ${min}` : `from ${min} to ${max}`;
  return reader(`a size in bytes (${range}), such as 1048576, 512MiB or 2GB`, (value) =>
    within(parseBytes(value), min, max),
  );
}

const SECOND_UNITS = { '': 1, ms: 0.001, s: 1, m: 60, min: 60, h: 3600, d: 86_400 };

export function seconds(min: number, max = 100 * 365 * 86_400): Reader<number> {
  return reader(`a time from ${min} to ${max} seconds, such as 90, 15m or 24h`, (value) =>
    within(/^off$/i.test(value) ? 0 : parseQuantity(value, SECOND_UNITS), min, max),
  );
}

export const address: Reader<Address> = reader('host:port, such as 127.0.0.1:8080', parseAddress);

function items(value: string): string[] | undefined {
  const list = value.split(',').map((item) => item.trim());
  const distinct = [...new Set(list.filter((item) => item !== ''))];
  return distinct.length > 0 ? distinct : undefined;
}

const entryList = reader('a list such as 10.0.0.1:7070,10.0.0.2:7070 or a@10.0.0.1:7070,b@10.0.0.2:7070', (value) => {
  const entries = items(value)?.map(parseEntry);
  return entries?.every((entry) => entry !== undefined) ? [...new Set(entries)] : undefined;
});

function differIn(part: (entry: string) => string): (entries: string[] | undefined) => boolean {
  return (entries = []) => new Set(entries.map(part)).size === entries.length;
}

export const addressList: Reader<string[]> = entryList.check(
  z.refine(differIn(identityOf), { error: 'must not give two nodes the same name' }),
  z.refine(differIn(addressOf), { error: 'must not list one address under two names, or with and without one' }),
);

export const networkList: Reader<string[]> = reader('a list of addresses or networks such as 10.0.0.0/8', (value) => {
  const networks = items(value);
  return networks?.every(parseNetwork) ? networks : undefined;
});

export const unknownParams: Reader<string[]> = reader(
  'a list of query parameters such as v,t, none of which means something to S3',
  (value) => {
    const names = items(value);
    return names?.every((name) => /^[^\s?&=]+$/.test(name) && !meansSomethingToS3(name)) ? names : undefined;
  },
);

export const tokenList: Reader<string[]> = reader('printable ASCII, with commas between several tokens', (value) =>
  /^[ -~]+$/.test(value) ? items(value) : undefined,
);

export const domainList: Reader<string[]> = reader('a list of domains such as s3.example.com', (value) => {
  const domains = items(value.toLowerCase())?.map((domain) => domain.replace(/^\*?\.|\.$|:\d+$/g, ''));
  return domains?.every((domain) => /^[\w-]+(\.[\w-]+)*$/.test(domain)) ? domains : undefined;
});

/** As in a Host header, which leaves a default port out. */
export const hostList: Reader<string[]> = reader('a list such as cache.example.com,10.0.0.5:8080', (value) => {
  const hosts = items(value.toLowerCase())?.map((host) => host.replace(/^https?:\/\/|(:80|:443)?\/?$/g, ''));
  return hosts?.every((host) => /^(\*|([\w.-]+|\[[0-9a-f:.]+\])(:\d+)?)$/.test(host)) ? hosts : undefined;
});

export const principal: Reader<string> = reader(
  'the ARN of an IAM role or user, such as arn:aws:iam::123456789012:role/app',
  (value) => principalOf(value.trim()),
);

export const origin: Reader<URL> = reader(
  'an http:// or https:// URL with no path, such as http://minio:9000',
  (value) => {
    const url = /^https?:\/\//i.test(value) && URL.canParse(value) ? new URL(value.replace(/\/+$/, '')) : undefined;
    return url?.href === `${url?.origin}/` ? url : undefined;
  },
);

export const region: Reader<string> = reader('a region such as us-east-1', (value) =>
  /^[\w-]{1,64}$/.test(value) ? value : undefined,
);

export const objectUrl: Reader<ObjectAddress> = reader('s3://bucket/key', (value) => {
  const object = /^s3:\/\//i.test(value) ? splitName(value.slice('s3://'.length)) : undefined;
  return object && isBucketName(object.bucket) && /[^/]$/.test(object.key) ? object : undefined;
});

/** A bucket alone means that bucket, not every bucket that starts so. */
function parsePrefix(value: string): string | undefined {
  const { bucket, key } = splitName(value.replace(/^s3:\/\/|^\//i, ''));
  return isBucketName(bucket) && !key.endsWith('*') ? `${bucket}/${key}` : undefined;
}

export const bucket: Reader<string> = reader('the name of a bucket, with no prefix or wildcard', (value) => {
  const address = splitName(parsePrefix(value) ?? '/-');
  return address.key === '' ? address.bucket : undefined;
});

export const prefix: Reader<string> = reader('bucket/ or bucket/prefix, with no wildcard', parsePrefix);

export const prefixList: Reader<string[]> = reader(
  'a list such as bucket/prefix/,other/, with no wildcard',
  (value) => {
    const prefixes = items(value)?.map(parsePrefix);
    return prefixes?.every((item) => item !== undefined) ? prefixes : undefined;
  },
);

export const prefixListOrNone: Reader<string[]> = reader(
  'none, or a list such as bucket/prefix/,other/, with no wildcard',
  (value) => (/^none$/i.test(value) ? [] : prefixList.safeParse(value).data),
);

export const nameList: Reader<string[]> = reader('names or ARNs with commas between them', items);

export const bucketList: Reader<string[]> = reader('a list of buckets such as photos,logs', (value) => {
  const buckets = items(value)?.map((item) => bucket.safeParse(item).data);
  return buckets?.every((item) => item !== undefined) ? buckets : undefined;
});

export function json<T>(shape: z.ZodMiniType<T>): Reader<T> {
  const parse = (value: string): unknown => {
    try {
      return JSON.parse(value);
    } catch {
      return undefined;
    }
  };
  return z.pipe(reader('valid JSON', parse), shape);
}
