// S3 server access logs, in the text form that is delivered to a bucket.
import type { Access, Visit } from '../accesses.ts';
import { readLines } from './lines.ts';
import type { Notebook } from './notes.ts';
import { accessOf, parseTime, versionIn } from './request.ts';
import { excerpt, TraceError, type TraceText } from './text.ts';

const OPENING = /^[^\s,;]* *\S+ +\[\d\d\/[A-Z][a-z]{2}\/\d{4}:[\d:]{8} [+-]\d{4}\] /m;
/** The first fields of a record. One space follows each. */
const FIELDS = Object.entries({
  'bucket owner': /\S+/,
  bucket: /(\S+)/,
  time: /\[([^\]]+)\]/,
  'remote address': /\S+/,
  // The name of CloudFront's identity has spaces, which S3 does not escape.
  requester: /(?:\S+\/CloudFront Origin Access Identity )?\S+/,
  'request id': /\S+/,
  operation: /(\S+)/,
  key: /(\S+)/,
  // S3 does not escape quotes, so this ends at the first one that is followed by another field.
  request: /(?:-|"((?:[^"]|"(?! |$)|"(?= HTTP\/))*)")/,
  status: /(\d{3}|-)/,
  'error code': /\S+/,
  'bytes sent': /(\d{1,15}|-)/,
  'object size': /(\d{1,15}|-)/,
});
/** For each field, a pattern for a record up to and including that field. */
const PREFIXES = FIELDS.map(([name], index) => {
  const sources = FIELDS.slice(0, index + 1).map(([, { source }]) => source);
  return { name, pattern: new RegExp(`^${sources.join(' ')}(?: |$)`) };
});
const RECORD = PREFIXES.at(-1)?.pattern as RegExp;

export function isAccessLog(opening: string): boolean {
  return OPENING.test(opening);
}

export function readAccessLog(text: TraceText, visit: Visit, notebook: Notebook): Promise<void> {
  return readLines(text, notebook, (record, mayBeCut) => visit(parseRecord(record, mayBeCut)));
}

function parseRecord(record: string, mayBeCut: boolean): Access {
  const match = RECORD.exec(record);
  if (!match) throw new TraceError(faultOf(record));
  const [matched, bucket, stamp = '', operation = '', key = '', request = '', status, sent, size] = match;
  if (mayBeCut && matched === record) throw new TraceError('the line is cut short in the object size');
  const time = parseTime(stamp);
  if (time === undefined) throw new TraceError(`${excerpt(stamp)} is not a time`);
  return accessOf({
    operation,
    bucket,
    key: key === '-' ? '' : key,
    version: versionIn(request),
    status: numberIn(status),
    sent: numberIn(sent) ?? 0,
    size: numberIn(size),
    time,
  });
}

function numberIn(field: string | undefined): number | undefined {
  return field === '-' ? undefined : Number(field);
}

/** Names the first field that is wrong. */
function faultOf(record: string): string {
  let rest = record;
  for (const { name, pattern } of PREFIXES) {
    const matched = pattern.exec(record)?.[0];
    if (matched !== undefined) rest = record.slice(matched.length);
    else if (rest === '') return `the line is cut short before the ${name}`;
    else if (rest.startsWith(' ')) return `there are two spaces before the ${name}`;
    else if (/^(\[[^\]]*|"[^"]*|\d{1,2})$/.test(rest)) return `the line is cut short in the ${name}`;
    else return `expected the ${name} of an S3 access log record, not ${excerpt(rest)}`;
  }
  return 'this is not an S3 access log record';
}
