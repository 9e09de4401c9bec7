// What every log format has in common: a request, and what it means for a cache.
import { MiB } from '../../../lib/memory/bytes.ts';
import { parseRange } from '../../../lib/s3/range.ts';
import type { Access } from '../accesses.ts';

export interface LoggedRequest {
  /** As S3's logs or CloudTrail name it, or an HTTP method. */
  operation: string;
  bucket?: string;
  /** Empty for a request that is not about an object. */
  key: string;
  version?: string;
  /** Undefined for S3's own actions, such as an expiry. */
  status?: number;
  size?: number;
  sent?: number;
  /** The Range header. */
  range?: string;
  time?: number;
}

const GET = /^((REST|WEBSITE)\.GET\.OBJECT|GetObject|GET|read)$/i;
const HEAD = /^((REST|WEBSITE)\.HEAD\.OBJECT|HeadObject|HEAD)$/i;
const WRITE = [
  /^(REST\.(PUT|POST|COPY|DELETE)\.OBJECT|REST\.POST\.UPLOAD|BATCH\.DELETE\.OBJECT|S3\.(EXPIRE\.OBJECT|CREATE\.DELETEMARKER))$/i,
  /^((Put|Post|Copy|Delete)(Object)?|CompleteMultipartUpload|write)$/i,
];

const MONTHS = 'janfebmaraprmayjunjulaugsepoctnovdec';
const LOG_TIME = /^\[?(\d\d)\/([a-z]{3})\/(\d{4}):([\d:]{8}) ([+-]\d\d)(\d\d)\]?$/i;
const ISO_TIME = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(?:Z|UTC|([+-]\d\d):?(\d\d)?)?$/i;

export function accessOf(request: LoggedRequest): Access {
  const { bucket, status, sent, time } = request;
  const kind = kindOf(request);
  // A write changes the current version. A version that is asked for by its id never changes.
  const version = kind !== 'write' && request.version ? `\n${request.version}` : '';
  // Copied, because a substring would keep its whole chunk of the log in memory.
  const key = Buffer.from(`${bucket ? `${bucket}/` : ''}${request.key}${version}`).toString();
  if (kind !== 'read') return { kind, key, size: request.size, bytesRead: 0, time };

  const range = parseRange(request.range ?? '');
  if (status !== 206 && !(range && status === undefined)) {
    const size = request.size || sent || 0;
    return { kind, key, size, bytesRead: size, time };
  }
  const size = request.size || undefined;
  // With neither a length nor a range to go by, the read is taken to be of one block.
  const asked = !range ? MiB : 'suffix' in range ? range.suffix : Math.min(range.end, size ?? Infinity) - range.start;
  const bytesRead = Math.max(0, Math.min(sent ?? (asked < Infinity ? asked : MiB), size ?? Infinity));
  return { kind, key, size, bytesRead, range: bytesRead === size ? undefined : (range ?? 'hidden'), time };
}

export function kindOf({ operation, key, status = 200 }: LoggedRequest): Access['kind'] {
  if (key === '') return 'other';
  const isGet = GET.test(operation);
  if (isGet && status === 304) return 'not-modified';
  if (isGet) return status === 200 || status === 206 ? 'read' : 'other';
  if (HEAD.test(operation)) return status === 200 || status === 206 || status === 304 ? 'head' : 'other';
  return status < 300 && WRITE.some((pattern) => pattern.test(operation)) ? 'write' : 'other';
}

export function versionIn(requestLine: string): string | undefined {
  return /[?&]versionId=([^&\s]+)/.exec(requestLine)?.[1];
}

/** Reads a time as S3's logs write it, in ISO 8601 (UTC if it has no zone), or in seconds or milliseconds since 1970. */
export function parseTime(text: string): number | undefined {
  if (/^(\d{10}|\d{13})(\.\d+)?$/.test(text)) return Number(text) * (Number(text) < 1e10 ? 1000 : 1);
  const iso = text.replace(LOG_TIME, (_, day, name, year, clock, zoneHours, zoneMinutes) => {
    const month = String(MONTHS.indexOf(name.toLowerCase()) / 3 + 1).padStart(2, '0');
    return `${year}-${month}-${day}T${clock}${zoneHours}${zoneMinutes}`;
  });
  const [, date, clock, zoneHours = '+00', zoneMinutes = '00'] = ISO_TIME.exec(iso) ?? [];
  const time = date ? Date.parse(`${date}T${clock}${zoneHours}:${zoneMinutes}`) : Number.NaN;
  return Number.isNaN(time) ? undefined : time;
}
