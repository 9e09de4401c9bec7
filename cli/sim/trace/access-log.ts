import type { Access, Visit } from '../accesses.ts';
import { excerpt, TraceError, type TraceText, withoutMark } from './text.ts';

const MAX_LINE_BYTES = 1024 * 1024;
const MONTHS = 'JanFebMarAprMayJunJulAugSepOctNovDec';

const OPENING = /^[^\s,;]* *\S+ \[\d\d\/[A-Z][a-z]{2}\/\d{4}:[\d:]{8} [+-]\d{4}\] /m;
/** Owner, bucket, time, address, requester, id, operation, key, request, status, error, bytes sent, object size. */
const RECORD = /^\S+ (\S+) \[([^\]]+)\] \S+ \S+ \S+ (\S+) (\S+) (?:-|"(.*?)") (\d{3}|-) \S+ (\d+|-) (\d+|-)(?: |$)/;
const TIME = /^(\d\d)\/([A-Z][a-z]{2})\/(\d{4}):([\d:]{8}) ([+-]\d\d)(\d\d)$/;
const READ = /^(REST|WEBSITE)\.GET\.OBJECT$/;
const WRITE =
  /^(REST\.(PUT|POST|COPY|DELETE)\.OBJECT|REST\.POST\.UPLOAD|BATCH\.DELETE\.OBJECT|S3\.(EXPIRE\.OBJECT|CREATE\.DELETEMARKER))$/;

export function isAccessLog(opening: string): boolean {
  return OPENING.test(opening.split('\n', 3).join('\n'));
}

export async function readAccessLog({ chunks }: TraceText, visit: Visit): Promise<void> {
  let line = 0;
  const take = (text: string): void => {
    line++;
    const record = withoutMark(text).trim();
    if (record !== '') visit(parseRecord(record, line));
  };
  let unfinished = '';
  for await (const chunk of chunks) {
    const lines = (unfinished + chunk.toString('latin1')).split(/\r\n|\n|\r(?!$)/);
    unfinished = lines.pop() as string;
    lines.forEach(take);
    if (unfinished.length > MAX_LINE_BYTES) throw new TraceError('this line never ends', line + 1);
  }
  take(unfinished);
}

function parseRecord(record: string, line: number): Access {
  const [, bucket, stamp = '', operation = '', objectKey, request = '', status = '', sent, objectSize] =
    RECORD.exec(record) ?? [];
  const time = parseTime(stamp);
  if (Number.isNaN(time)) throw new TraceError(`${excerpt(record)} is not a whole S3 access log record`, line);

  const isRead = READ.test(operation) && (status === '200' || status === '206');
  const isWrite = WRITE.test(operation) && /^[2-]/.test(status);
  // A write changes what is current. A named version never changes.
  const version = isRead ? (/[?&]versionId=[^&\s]+/.exec(request)?.[0].slice(1) ?? '') : '';
  const bytesSent = Number(sent) || 0;
  const size = Number(objectSize) || bytesSent;
  return {
    kind: isRead ? 'read' : isWrite ? 'write' : 'other',
    // Copied, because a substring would keep its whole chunk of the log in memory.
    key: Buffer.from(`${bucket}/${objectKey} ${version}`).toString(),
    size,
    bytesRead: status === '206' ? Math.min(bytesSent, size) : size,
    time,
  };
}

function parseTime(stamp: string): number {
  const [, day, monthName = '?', year, clock, zoneHours, zoneMinutes] = TIME.exec(stamp) ?? [];
  const month = String(MONTHS.indexOf(monthName) / 3 + 1).padStart(2, '0');
  return year ? Date.parse(`${year}-${month}-${day}T${clock}${zoneHours}:${zoneMinutes}`) : Number.NaN;
}
