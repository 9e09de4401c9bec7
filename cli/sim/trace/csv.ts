import { isUtf8 } from 'node:buffer';
import { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { CsvError, parse } from 'csv-parse';
import { parse as parseWhole } from 'csv-parse/sync';
import { parseBytes } from '../../../lib/settings/values.ts';
import type { Access, Visit } from '../accesses.ts';
import { excerpt, TraceError, type TraceText, withoutMark } from './text.ts';

const DELIMITERS = [',', ';', '\t', '|'];
/** How far down a title and notes may push the header. */
const HEADER_WITHIN_LINES = 20;
const MAX_ROW_BYTES = 64 * 1024;
const KEY_NAME = /^(object)?key$/;
const SIZE_NAME = /^((object)?size(in)?(bytes)?|bytes)$/;
/** A spreadsheet's total row is known by this and by its sum. */
const TOTAL_NAME = /total|sum/i;
const SYNTAX = { encoding: 'latin1', relax_column_count: true, relax_quotes: true } as const;

interface Layout {
  delimiter: string;
  /** The line of the header, or of the first row where there is none. */
  firstLine: number;
  key: number;
  size: number;
  columns: number;
}

export async function readCsv({ opening, chunks }: TraceText, visit: Visit): Promise<void> {
  const layout = findLayout(opening);
  const parser = parse({
    ...SYNTAX,
    delimiter: layout.delimiter,
    record_delimiter: ['\r\n', '\n', '\r'],
    from_line: layout.firstLine,
    max_record_size: MAX_ROW_BYTES,
  });
  // Lines are counted here: asking the parser for them would triple its time.
  let rows = 0;
  let breaksInFields = 0;
  let sum = 0;
  const sink = new Writable({
    objectMode: true,
    write(fields: string[], _, done): void {
      try {
        const read = readRow(fields, layout, layout.firstLine + rows++ + breaksInFields);
        if (read && !(read.size === sum && TOTAL_NAME.test(read.key))) {
          sum += read.size;
          visit(read);
        }
        for (const field of fields) breaksInFields += field.match(/\r\n|\n|\r/g)?.length ?? 0;
        done();
      } catch (error) {
        done(error as Error);
      }
    },
  });
  try {
    await pipeline(withoutLeadingMark(chunks), parser, sink);
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const line = layout.firstLine + parser.info.records + breaksInFields;
    throw new TraceError('this row never ends. A quote may have been left open', line);
  }
}

function readRow(fields: string[], layout: Layout, line: number): Access | undefined {
  const key = tidy(fields[layout.key]);
  const sizeText = tidy(fields[layout.size]);
  const size = parseSize(sizeText, layout.delimiter);
  if (size === undefined && (isBlank(fields) || SIZE_NAME.test(columnName(sizeText)))) return undefined;
  if (fields.length > layout.columns && !isBlank(fields.slice(layout.columns))) {
    const advice = `Put quotes around a value that contains "${layout.delimiter}"`;
    throw new TraceError(`${fields.length} fields where ${layout.columns} were expected. ${advice}`, line);
  }
  if (/[\r\n]/.test(key))
    throw new TraceError('the key runs over several lines. A quote may have been left open', line);
  if (key === '') throw new TraceError('the key is empty', line);
  if (sizeText === '') throw new TraceError(`there is no size after the key ${excerpt(key)}`, line);
  if (size === undefined) {
    throw new TraceError(
      `the size ${excerpt(sizeText)} is not plainly a number of bytes. Write it in digits alone, as in 1048576`,
      line,
    );
  }
  return { kind: 'read', key: decode(key), size, bytesRead: size };
}

/** Bytes that are not UTF-8 stay as they are, which reads a Western code page and keeps any other's keys apart. */
function decode(key: string): string {
  const bytes = /[\x80-\xff]/.test(key) ? Buffer.from(key, 'latin1') : undefined;
  return bytes && isUtf8(bytes) ? bytes.toString() : key;
}

/** Sizes are whole, so `1,024` and `1.024` can only be 1024. `1.000` may be 1 or 1000, and `1E+06` has lost digits. */
function parseSize(text: string, delimiter: string): number | undefined {
  if (/^\d{1,15}$/.test(text)) return Number(text);
  const spaced = text.replace(/\xc2?\xa0|\xe2\x80[\x89\xaf]/g, ' ');
  // Where commas part the fields, they are not decimal marks.
  if (/^\d{1,3}[.,]000$/.test(spaced) && !(delimiter === ',' && spaced.includes(','))) return undefined;
  const [, digits] = /^\+?(\d{1,15}|[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3}){0,3})(?:[.,]00?)?$/.exec(spaced) ?? [];
  return digits === undefined ? parseBytes(spaced) : Number(digits.replace(/\D/g, ''));
}

function findLayout(opening: string): Layout {
  const lines = withoutMark(opening).split(/\r\n|\n|\r/, HEADER_WITHIN_LINES);
  const readings = lines.flatMap((text, index) =>
    DELIMITERS.map((delimiter) => ({ delimiter, firstLine: index + 1, fields: split(text, delimiter) })),
  );
  for (const { fields, ...place } of readings) {
    const key = fields.findIndex((field) => KEY_NAME.test(columnName(field)));
    const size = fields.findIndex((field) => SIZE_NAME.test(columnName(field)));
    if (key >= 0 && size >= 0) return { ...place, key, size, columns: fields.length };
  }
  // Without a header, nothing says that a first line is a title and not a bad row.
  const firstLine = lines.findIndex((text) => /[^\s,;|]/.test(text)) + 1;
  if (firstLine === 0) throw new TraceError('it is empty');
  const row = readings.find(
    ({ fields, ...place }) =>
      place.firstLine === firstLine && fields.length === 2 && parseSize(tidy(fields[1]), place.delimiter) !== undefined,
  );
  if (row) return { delimiter: row.delimiter, firstLine, key: 0, size: 1, columns: 2 };
  const found = excerpt(lines[firstLine - 1] as string);
  throw new TraceError(`expected a header with the columns key and size, or an S3 access log, not ${found}`, firstLine);
}

function split(line: string, delimiter: string): string[] {
  try {
    return parseWhole(Buffer.from(line, 'latin1'), { ...SYNTAX, delimiter })[0] ?? [];
  } catch {
    return [];
  }
}

async function* withoutLeadingMark(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let first = true;
  for await (const chunk of chunks) {
    yield first ? Buffer.from(withoutMark(chunk.toString('latin1')), 'latin1') : chunk;
    first = false;
  }
}

function columnName(field: string): string {
  return field.toLowerCase().replace(/[^a-z\d]/g, '');
}

/** Not `trim`, which would take the byte A0 off the end of a UTF-8 character. */
function tidy(field = ''): string {
  return withoutMark(field).replace(/^([ \t]|\xc2\xa0)+|([ \t]|\xc2\xa0)+$/g, '');
}

function isBlank(fields: string[]): boolean {
  return fields.every((field) => tidy(field) === '');
}
