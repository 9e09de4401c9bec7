import { GiB } from '../../memory/bytes.ts';
import { S3Error } from '../errors.ts';
import type { Fields } from './form.ts';

/** What the signer of a form allows. */
export interface PostPolicy {
  expiresAt: number;
  conditions: Condition[];
  size: SizeRange;
}

export interface SizeRange {
  min: number;
  max: number;
}

interface Condition {
  operator: 'eq' | 'starts-with';
  field: string;
  value: string;
}

/** S3's own limit. */
const MAX_FILE_BYTES = 5 * GiB;
const ISO_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/;
/** Fields that the policy need not cover. A checksum can only make an upload fail, and Ceph allows it too. */
const NEEDS_NO_CONDITION = /^(policy|signature|awsaccesskeyid|x-amz-signature)$|^x-(ignore|amz-checksum)-/;

export function parsePolicy(base64: string): PostPolicy {
  const document = parseJson(Buffer.from(base64, 'base64').toString());
  const { expiration, conditions } = isObject(document) ? document : ({} as Record<string, unknown>);
  const expiresAt = typeof expiration === 'string' && ISO_TIME.test(expiration) ? Date.parse(expiration) : Number.NaN;
  if (Number.isNaN(expiresAt)) throw invalid('it needs an expiration such as "2030-01-31T12:00:00Z"');
  if (!Array.isArray(conditions)) throw invalid('it needs a list of conditions');

  const policy: PostPolicy = { expiresAt, conditions: [], size: { min: 0, max: MAX_FILE_BYTES } };
  for (const [operator, first, second] of conditions.flatMap(asTriples)) {
    if (operator === 'content-length-range') {
      if (![first, second].every((bound) => /^\d+$/.test(bound)))
        throw invalid('content-length-range takes two whole numbers');
      policy.size = { min: Math.max(policy.size.min, Number(first)), max: Math.min(policy.size.max, Number(second)) };
    } else if ((operator === 'eq' || operator === 'starts-with') && first.startsWith('$')) {
      policy.conditions.push({ operator, field: first.slice(1).toLowerCase(), value: second });
    } else throw invalid(`the condition ${JSON.stringify([operator, first, second])} is unknown`);
  }
  return policy;
}

/** S3 also takes `\$`, `\v` and a comma at the end of a list, and its manual's examples have them. */
function parseJson(text: string): unknown {
  const escapes: Record<string, string> = { '\\$': '$', '\\v': '\\u000b' };
  const strict = text.replace(/"(?:[^"\\]|\\.)*"?|,(?=\s*[\]}])/gs, (token) =>
    token === ',' ? '' : token.replace(/\\./gs, (escaped) => escapes[escaped] ?? escaped),
  );
  try {
    return JSON.parse(strict.trim());
  } catch {
    throw invalid('it is not JSON in base64');
  }
}

/** `{"acl": "private"}` is short for `["eq", "$acl", "private"]`. */
function asTriples(condition: unknown): [operator: string, first: string, second: string][] {
  const entries = isObject(condition) ? Object.entries(condition) : [];
  const lists = entries.length > 0 ? entries.map(([field, value]) => ['eq', `$${field}`, value]) : [condition];
  return lists.map((list) => {
    const isTriple = Array.isArray(list) && list.length === 3 && list.every((item) => typeof item !== 'object');
    if (!isTriple) throw invalid('a condition is a field with its value, or a list of three');
    return [String(list[0]).toLowerCase(), String(list[1]), String(list[2])];
  });
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Every condition must hold, and every field must have a condition. The size is checked as the file arrives. */
export function checkFields({ expiresAt, conditions }: PostPolicy, fields: Fields, now: number): void {
  if (now >= expiresAt) throw broken('Policy expired.');
  for (const condition of conditions) {
    const { operator, field, value } = condition;
    if (!holds(condition, fields.get(field) ?? ''))
      throw broken(`Policy Condition failed: ${JSON.stringify([operator, `$${field}`, value])}`);
  }
  const covered = new Set(conditions.map(({ field }) => field));
  const extra = [...fields.keys()].filter((name) => !covered.has(name) && !NEEDS_NO_CONDITION.test(name));
  if (extra.length > 0) throw broken(`Extra input fields: ${extra.join(', ')}`);
}

function holds({ operator, field, value }: Condition, actual: string): boolean {
  if (operator === 'eq') return actual === value;
  // Check each type, because a browser treats `image/png,text/html` as HTML.
  const items = field === 'content-type' ? actual.split(/,\s*/) : [actual];
  return items.every((item) => item.startsWith(value));
}

/** Passes a file on, and throws if it turns out to be too large or too small. */
export async function* withinSize(file: AsyncIterable<Buffer>, { min, max }: SizeRange): AsyncGenerator<Buffer> {
  let length = 0;
  for await (const chunk of file) {
    length += chunk.length;
    if (length > max) throw fileTooLarge(max);
    yield chunk;
  }
  if (length < min) throw new S3Error('EntityTooSmall', `The form's policy needs a file of at least ${min} bytes.`);
}

export function fileTooLarge(max: number): S3Error {
  return new S3Error('EntityTooLarge', `The form takes a file of at most ${max} bytes.`);
}

function invalid(why: string): S3Error {
  return new S3Error('InvalidPolicyDocument', `Invalid Policy: ${why}.`);
}

function broken(why: string): S3Error {
  return new S3Error('AccessDenied', `Invalid according to Policy: ${why}`);
}
