import { isUtf8 } from 'node:buffer';
import { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { CsvError, parse } from 'csv-parse';
import { parse as parseWhole } from 'csv-parse/sync';
import { parseBytes } from '../../../lib/settings/values.ts';
import type { Access, Visit } from '../accesses.ts';
import { type ColumnNames, type Columns, findColumns, plainName, ROLES, type Role } from './columns.ts';
import type { Notebook } from './notes.ts';
import { accessOf, kindOf, parseTime, versionIn } from './request.ts';
import { excerpt, TraceError, type TraceText, withoutMark } from './text.ts';

const DELIMITERS = [',', ';', '\t', '|'];
/** How far down a title and notes may push the header. */
const HEADER_WITHIN_LINES = 20;
const MAX_ROW_BYTES = 64 * 1024;
/** Such a column says how often a key was read, but not in what order, which is what a cache's hits depend on. */
const COUNT_NAME = /^(count|cnt|requests|reads|hits|n)$/;
/** A row with such a key, whose size is the sum of the rows above, is a spreadsheet's total. */
const TOTAL_NAME = /total|sum/i;
const SYNTAX = { encoding: 'latin1', relax_column_count: true, relax_quotes: true } as const;

/** Columns with these names may hold something else, such as the status `active`. Their first value decides. */
const UNDERSTANDS: Partial<Record<Role, (text: string) => boolean>> = {
  status: (text) => /^\d{3}([.,]0+)?$/.test(text),
  time: (text) => parseTime(text) !== undefined,
  range: (text) => text.startsWith('bytes='),
};

interface Layout {
  delimiter: string;
  /** The line of the header, or of the first row where there is none. */
  firstLine: number;
  /** Empty where there is no header. */
  headers: string[];
  columns: Columns;
  width: number;
}

export async function readCsv({ chunks }: TraceText, layout: Layout, visit: Visit, notebook: Notebook): Promise<void> {
  noteUnusedColumns(layout, notebook);
  // Lines are counted here: asking the parser for them would triple its time.
  let line = layout.firstLine;
  let [sum, lastByte, hasOpenQuote] = [0, 0, false];
  const parser = parse({
    ...SYNTAX,
    delimiter: layout.delimiter,
    record_delimiter: ['\r\n', '\n', '\r'],
    from_line: layout.firstLine,
    max_record_size: MAX_ROW_BYTES,
    skip_records_with_error: true,
    on_skip(error): undefined {
      if (error?.code !== 'CSV_QUOTE_NOT_CLOSED') throw error;
      hasOpenQuote = true;
    },
  });
  const rows = new Rows(layout, notebook);
  // A bad row of a log is skipped. In any other CSV it stops the run, unless it turns out to be a cut last line.
  let fault: unknown;
  const take = (fields: string[]): void => {
    if (fault) throw fault;
    try {
      const access = rows.read(fields, line);
      if (access && !(access.size === sum && TOTAL_NAME.test(access.key))) {
        sum += access.size ?? 0;
        visit(access);
      }
    } catch (error) {
      if (rows.isLog) notebook.skip('skippedLines', error);
      else fault = error;
    }
    line++;
    for (const field of fields) line += field.match(/\r\n|\n|\r/g)?.length ?? 0;
  };
  const sink = new Writable({
    objectMode: true,
    write(fields: string[], _, done): void {
      try {
        take(fields);
        done();
      } catch (error) {
        done(error as Error);
      }
    },
  });
  async function* bytes(): AsyncGenerator<Buffer> {
    for await (const chunk of withoutLeadingMark(chunks)) {
      lastByte = chunk.at(-1) ?? lastByte;
      yield chunk;
    }
  }
  const neverEnds = (at: number): TraceError =>
    new TraceError('this row never ends. A quote may have been left open', at);
  try {
    await pipeline(bytes(), parser, sink);
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    throw fault ?? neverEnds(line + parser.readableLength);
  }
  const isCut = lastByte !== 0x0a && lastByte !== 0x0d;
  if (fault && (!isCut || hasOpenQuote)) throw fault;
  if (hasOpenQuote && (!isCut || parser.info.lines > line)) throw neverEnds(line);
  if (fault || hasOpenQuote) notebook.skip('skippedLines', fault ?? new TraceError('the row is cut short', line));
}

function noteUnusedColumns({ headers, columns }: Layout, notebook: Notebook): void {
  const unused = headers.filter((header, index) => header !== '' && !Object.values(columns).includes(index));
  const counts = unused.filter((header) => COUNT_NAME.test(plainName(header)));
  notebook.ignoreColumns(
    counts,
    'Each row counts as one read: hits depend on the order of reads, which totals do not show.',
  );
  notebook.ignoreColumns(unused, '--columns can say what a column holds.');
}

/** Turns the rows of one file into accesses. */
class Rows {
  private readonly columns: Columns;
  private readonly untried = { ...UNDERSTANDS };
  private lastTime: number | undefined;

  constructor(
    private readonly layout: Layout,
    private readonly notebook: Notebook,
  ) {
    this.columns = { ...layout.columns };
    // Here the status is surely HTTP's, so a bad first value is a bad row, and no reason to drop the column.
    const statusHeader = layout.headers[layout.columns.status ?? -1] ?? '';
    if (layout.columns.operation !== undefined || /http/i.test(statusHeader)) this.untried.status = undefined;
  }

  get isLog(): boolean {
    return this.columns.operation !== undefined || this.columns.status !== undefined;
  }

  /** Undefined for a blank row or a header. */
  read(fields: string[], line: number): Access | undefined {
    const { delimiter, width } = this.layout;
    if (isBlank(fields) || this.isHeader(fields)) return undefined;
    const fail = (message: string): never => {
      throw new TraceError(message, line);
    };
    if (fields.length > width && !isBlank(fields.slice(width)))
      fail(
        `${fields.length} fields where ${width} were expected. Put quotes around a value that contains "${delimiter}"`,
      );
    const bytesIn = (role: Role): number | undefined => {
      const text = this.value(fields, role);
      if (text === '') return undefined;
      const advice = 'Write it in digits alone, as in 1048576';
      return (
        parseSize(text, delimiter) ?? fail(`the size ${excerpt(text)} is not plainly a number of bytes. ${advice}`)
      );
    };

    const [status, stamp] = [this.value(fields, 'status'), this.value(fields, 'time')];
    const key = this.isLog ? this.value(fields, 'key') : tidy(fields[this.columns.key as number]);
    if (/[\r\n]/.test(key)) fail('the key runs over several lines. A quote may have been left open');
    if (key === '' && !this.isLog) fail('the key is empty');
    if (status && !UNDERSTANDS.status?.(status)) fail(`${excerpt(status)} is not an HTTP status`);
    if (this.isLog && Object.values(this.columns).some((index) => index >= fields.length))
      fail(`the row is cut short, with ${fields.length} fields of ${width}`);
    if (stamp) this.lastTime = parseTime(stamp) ?? fail(`${excerpt(stamp)} is not a time`);
    const request = {
      operation: this.columns.operation === undefined ? 'GET' : this.value(fields, 'operation'),
      bucket: this.value(fields, 'bucket'),
      key: decode(key),
      version: versionIn(this.value(fields, 'request')) ?? this.value(fields, 'version'),
      status: status ? Number.parseInt(status, 10) : undefined,
      size: bytesIn('size'),
      sent: bytesIn('sent'),
      range: this.value(fields, 'range'),
      time: this.lastTime,
    };
    // S3 logs an empty object's size as "-", which Athena turns into an empty field.
    if ((request.size ?? request.sent) === undefined && kindOf(request) === 'read' && !status)
      fail(`there is no size after the key ${excerpt(key)}`);
    return accessOf(request);
  }

  /** A header comes again where files were joined. */
  private isHeader(fields: string[]): boolean {
    const index = (this.columns.size ?? this.columns.sent) as number;
    const text = tidy(fields[index]);
    return /^\D/.test(text) && plainName(decode(text)) === plainName(this.layout.headers[index] ?? 'size');
  }

  /** Empty if there is no such column, or the row has no value in it. */
  private value(fields: string[], role: Role): string {
    const index = this.columns[role];
    if (index === undefined) return '';
    const text = tidy(fields[index]);
    if (text === '' || text === '-' || (role !== 'key' && /^(null|\\N)$/i.test(text))) return '';
    const understands = this.untried[role];
    this.untried[role] = undefined;
    if (!understands || understands(text)) return text;
    delete this.columns[role];
    this.notebook.ignoreColumns(
      [this.layout.headers[index] as string],
      `${excerpt(text)} is not a ${role} in a known form.`,
    );
    return '';
  }
}

/** Text that is not UTF-8 is left as Latin-1. That is right for a Western code page, and keeps keys distinct in any other. */
function decode(key: string): string {
  const bytes = /[\x80-\xff]/.test(key) ? Buffer.from(key, 'latin1') : undefined;
  return bytes && isUtf8(bytes) ? bytes.toString() : key;
}

/** Sizes are whole, so `1,024` and `1.024` can only be 1024. `1.000` may be 1 or 1000, and `1E+06` has lost digits. */
function parseSize(text: string, delimiter: string): number | undefined {
  if (/^\d{1,15}$/.test(text)) return Number(text);
  const spaced = text.replace(/\xc2?\xa0|\xe2\x80[\x89\xaf]/g, ' ');
  // Where commas separate the fields, they are not decimal marks.
  if (/^\d{1,3}[.,]000$/.test(spaced) && !(delimiter === ',' && spaced.includes(','))) return undefined;
  const [, digits] = /^\+?(\d{1,15}|[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3}){0,3})(?:[.,]00?)?$/.exec(spaced) ?? [];
  return digits === undefined ? parseBytes(spaced) : Number(digits.replace(/\D/g, ''));
}

export function findLayout(opening: string, given: ColumnNames): Layout {
  const lines = withoutMark(opening).split(/\r\n|\n|\r/, HEADER_WITHIN_LINES);
  const readings = lines.flatMap((text, index) =>
    DELIMITERS.map((delimiter) => ({ delimiter, firstLine: index + 1, fields: split(text, delimiter) })),
  );
  const named = ROLES.filter((role) => given[role] !== undefined);
  for (const { fields, ...place } of readings) {
    const headers = fields.map((field) => decode(tidy(field)).replace(/\p{Cc}/gu, ' '));
    const columns = findColumns(headers, given);
    const hasAll =
      ['key' as const, ...named].every((role) => role in columns) && ('size' in columns || 'sent' in columns);
    if (hasAll) return { ...place, headers, columns, width: fields.length };
  }
  // Without a header, nothing says that a first line is a title and not a bad row.
  const firstLine = lines.findIndex((text) => /[^\s,;|]/.test(text)) + 1;
  if (firstLine === 0) throw new TraceError('it is empty');
  const row = readings.find(
    ({ fields, ...place }) =>
      place.firstLine === firstLine && fields.length === 2 && parseSize(tidy(fields[1]), place.delimiter) !== undefined,
  );
  if (row && named.length === 0)
    return { delimiter: row.delimiter, firstLine, headers: [], columns: { key: 0, size: 1 }, width: 2 };
  const found = excerpt(lines[firstLine - 1] as string);
  const wanted = Object.values({ key: 'key', size: 'size', ...given }).join(' and ');
  const advice = 'If the columns have other names, give them as in --columns key=file,size=length';
  throw new TraceError(`expected a header with the columns ${wanted}, or a log, not ${found}. ${advice}`, firstLine);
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

/** Not `trim`, which would take the byte A0 off the end of a UTF-8 character. */
function tidy(field = ''): string {
  return withoutMark(field).replace(/^([ \t]|\xc2\xa0)+|([ \t]|\xc2\xa0)+$/g, '');
}

function isBlank(fields: string[]): boolean {
  return fields.every((field) => tidy(field) === '');
}
