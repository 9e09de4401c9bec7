import { createReadStream } from 'node:fs';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { utf16Of } from '../../text-encoding.ts';

/** Enough to hold a title, a header and a first row. */
const OPENING_BYTES = 64 * 1024;
const GZIP = '1f8b';
const UNREADABLE: [magic: string, advice: string][] = [
  ['504b0304', 'is a zip file or an Excel workbook. Unpack it, or save it as CSV'],
  ['d0cf11e0', 'is an Excel workbook. Save it as CSV'],
  ['28b52ffd', 'is compressed with zstd. Unpack it, or use gzip'],
  ['fd377a58', 'is compressed with xz. Unpack it, or use gzip'],
  ['50415231', 'is Parquet. Export it as CSV'],
  ['fffe0000', 'is UTF-32. Save it as UTF-8'],
  ['0000feff', 'is UTF-32. Save it as UTF-8'],
];

/** What is wrong with a trace, and on which line if it is one line's fault. */
export class TraceError extends Error {
  constructor(
    message: string,
    readonly line?: number,
  ) {
    super(message);
  }
}

/**
 * A trace's text in an encoding that agrees with ASCII. Readers take it as Latin-1, one character a byte:
 * keys need only stay distinct, so no code page has to be guessed.
 */
export interface TraceText {
  opening: string;
  /** The whole text, with the opening. */
  chunks: AsyncIterable<Buffer>;
  /** Closes a file that will not be read to its end. */
  close(): void;
}

/** Opens a file, or standard input for `-`, undoing gzip and UTF-16. */
export async function openText(path: string): Promise<TraceText> {
  const file = path === '-' ? process.stdin : createReadStream(path);
  const close = (): void => void file.destroy();
  let source = await peek(file);
  if (begins(source.opening, GZIP)) {
    // An error in either stream ends the iteration over the last, so the callback has nothing to do.
    source = await peek(pipeline(Readable.from(source.chunks), createGunzip(), () => {}));
  }
  for (const [magic, advice] of UNREADABLE) {
    if (!begins(source.opening, magic)) continue;
    close();
    throw new TraceError(`it ${advice}`);
  }
  const encoding = utf16Of(source.opening);
  if (encoding) source = await peek(toUtf8(source.chunks, encoding));
  return { opening: source.opening.toString('latin1'), chunks: source.chunks, close };
}

/** A byte-order mark may start any line, where files were joined. */
export function withoutMark(text: string): string {
  return text.startsWith('\xef\xbb\xbf') ? text.slice(3) : text;
}

/** Some of a trace's text for a message, with nothing in it that a terminal would act on. */
export function excerpt(text: string): string {
  const readable = Buffer.from(text, 'latin1')
    .toString()
    .replace(/\p{Cc}/gu, ' ');
  return `"${readable.length > 60 ? `${readable.slice(0, 60)}…` : readable}"`;
}

async function peek(source: AsyncIterable<Buffer>): Promise<{ opening: Buffer; chunks: AsyncIterable<Buffer> }> {
  const iterator = source[Symbol.asyncIterator]();
  let opening = Buffer.alloc(0);
  while (opening.length < OPENING_BYTES) {
    const next = await iterator.next();
    if (next.done) break;
    opening = Buffer.concat([opening, next.value]);
  }
  async function* chunks(): AsyncGenerator<Buffer> {
    yield opening;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return { opening, chunks: chunks() };
}

function begins(bytes: Buffer, hex: string): boolean {
  return bytes.toString('hex', 0, hex.length / 2) === hex;
}

async function* toUtf8(chunks: AsyncIterable<Buffer>, encoding: string): AsyncGenerator<Buffer> {
  const decoder = new TextDecoder(encoding);
  for await (const chunk of chunks) yield Buffer.from(decoder.decode(chunk, { stream: true }));
}
