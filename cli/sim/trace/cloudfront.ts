// CloudFront's standard logs. The user chooses their fields, so a file of text names them in a header.
import type { Visit } from '../accesses.ts';
import { type Fields, numberIn, textOf, timeIn } from './fields.ts';
import { readLines } from './lines.ts';
import type { Notebook } from './notes.ts';
import { accessOf, type LoggedRequest, versionIn } from './request.ts';
import { TraceError, type TraceText } from './text.ts';

const HEADER = /^(?:#Fields:)?(?:[\w()-]*[ \t])*cs-uri-stem(?:[ \t]|$)/m;

export function isCloudFrontLog(opening: string): boolean {
  return HEADER.test(opening);
}

/** Files that have been joined have a header each. */
export function readCloudFrontLog(text: TraceText, visit: Visit, notebook: Notebook): Promise<void> {
  let names: string[] = [];
  return readLines(text, notebook, (record) => {
    if (HEADER.test(record)) names = record.replace(/^#Fields:\s*/, '').split(/\s+/);
    else if (!record.startsWith('#')) {
      // Spaces within a field are escaped, and a log that was pasted may have lost its tabs.
      const values = record.split(record.includes('\t') ? '\t' : / +/);
      if (values.length !== names.length)
        throw new TraceError(`the line has ${values.length} fields, and the header names ${names.length}`);
      visit(accessOf(fromCloudFront(Object.fromEntries(names.map((name, i) => [name, values[i]])))));
    }
  });
}

/** A distribution counts as one bucket. Its query strings are left out, as they are before S3 by default. */
export function fromCloudFront(record: Fields): LoggedRequest {
  const [length, withHeaders] = [numberIn(record, 'sc-content-len'), numberIn(record, 'sc-bytes')];
  if (!('sc-content-len' in record || 'sc-bytes' in record))
    throw new TraceError('the log has neither sc-content-len nor sc-bytes');
  const sent = Math.min(length ?? withHeaders ?? 0, withHeaders ?? Infinity);
  const request = {
    operation: textOf(record['cs-method']) || 'GET',
    bucket: textOf(record['cs(Host)']),
    key: textOf(record['cs-uri-stem']),
    version: versionIn(`?${textOf(record['cs-uri-query'])}`),
    status: numberIn(record, 'sc-status') ?? 200,
    sent,
    time: timeOf(record),
  };
  const start = numberIn(record, 'sc-range-start');
  if (request.status === 206 && start !== undefined) return { ...request, range: `bytes=${start}-` };
  if (request.status !== 200) return request;
  const sized = { ...request, size: length };
  // A download that was given up, or whose length is not known, has read the object from its start.
  return request.operation === 'GET' && sent !== length ? { ...sized, status: 206, range: 'bytes=0-' } : sized;
}

function timeOf(record: Fields): number | undefined {
  const time = `${textOf(record.date)} ${textOf(record.time)}`;
  return (
    timeIn(record, 'timestamp(ms)') ??
    timeIn(record, 'timestamp') ??
    timeIn({ time: /^ | $/.test(time) ? '' : time }, 'time')
  );
}
