import { setImmediate } from 'node:timers/promises';
import type { BusboyInstance } from '@fastify/busboy';
import type { HttpRequest } from '../../http/message.ts';
import { KiB } from '../../memory/bytes.ts';
import { S3Error } from '../errors.ts';

/** By their names in lower case. */
export type Fields = ReadonlyMap<string, string>;

export interface Form {
  /** The fields before the file. S3 ignores any after it. */
  fields: Fields;
  /** Without its folders. */
  filename: string;
  /** Ends only when the whole form has arrived, and throws if it does not. */
  file: AsyncIterable<Buffer>;
}

/** For the fields before the file, with their boundaries. S3 allows 20 KB. */
export const MAX_FIELD_BYTES = 64 * KiB;
/** The limit for everything in the form but the file. */
export const MAX_OVERHEAD_BYTES = 2 * MAX_FIELD_BYTES;

/**
 * Repeats of these fields are joined by commas. Any other repeat is refused, since it is unclear which value counts.
 */
const MAY_REPEAT = /^x-(amz-meta|ignore)-/;

/** Reads a `multipart/form-data` body up to its file, and calls `use`. The rest is read as `use` takes the file. */
export async function withForm<T>(
  { headers, body }: Pick<HttpRequest, 'headers' | 'body'>,
  use: (form: Form) => Promise<T>,
): Promise<T> {
  if (!body) throw malformed();
  const reader = new FormReader(await parserFor(headers['content-type'] ?? ''), body);
  try {
    return await use(await reader.open());
  } finally {
    reader.close();
  }
}

async function parserFor(contentType: string): Promise<BusboyInstance> {
  // Loaded by the first form, so that a cold start does not pay for it. In a bundle it has only a default export.
  const { Busboy } = (await import('@fastify/busboy')).default;
  if (!/^multipart\/form-data\s*;/i.test(contentType)) throw malformed();
  try {
    // Some clients give every field a filename, and some give the file none.
    const isPartAFile = (name: string | undefined): boolean => name?.toLowerCase() === 'file';
    return new Busboy({ headers: { 'content-type': contentType }, isPartAFile });
  } catch {
    throw malformed();
  }
}

/** Feeds the parser one piece at a time, and looks at what came out. It waits for no event, so no form can hang it. */
class FormReader {
  private readonly fields = new Map<string, string>();
  private filename: string | undefined;
  private readonly unread: Buffer[] = [];
  /** Bytes fed to the parser that have not come out as part of the file. */
  private overhead = 0;
  private finished = false;
  private failure: S3Error | undefined;
  private readonly parser: BusboyInstance;
  private readonly pieces: AsyncGenerator<Buffer>;

  constructor(parser: BusboyInstance, body: AsyncIterable<Buffer>) {
    this.parser = parser;
    this.pieces = cutAtMultiples(body, MAX_FIELD_BYTES);
    const fail = (): void => {
      this.failure ??= malformed();
    };
    parser.on('error', fail);
    parser.on('finish', () => {
      this.finished = true;
    });
    parser.on('field', (name: string | undefined, value) => this.addField(name?.toLowerCase() ?? '', value));
    parser.on('file', (_, file, filename: string | undefined) => {
      if (this.filename !== undefined) this.failure ??= notOneFile();
      this.filename ??= wellFormed(filename ?? '');
      file.on('error', fail).on('data', (chunk: Buffer) => {
        this.overhead -= chunk.length;
        this.unread.push(chunk);
      });
    });
  }

  async open(): Promise<Form> {
    while (this.filename === undefined) {
      if (this.overhead >= MAX_FIELD_BYTES) throw fieldsTooLong();
      if (!(await this.feed())) throw notOneFile();
    }
    return { fields: this.fields, filename: this.filename, file: this.file() };
  }

  close(): void {
    this.pieces.return(undefined).catch(() => {});
  }

  private addField(name: string, value: string): void {
    if (this.filename !== undefined || name === '') return;
    const earlier = this.fields.get(name);
    if (earlier !== undefined && !MAY_REPEAT.test(name))
      this.failure ??= new S3Error('InvalidArgument', `The form has more than one field named ${name}.`);
    this.fields.set(name, wellFormed(earlier === undefined ? value : `${earlier},${value}`));
  }

  private async *file(): AsyncGenerator<Buffer> {
    do yield* this.unread.splice(0);
    while (await this.feed());
    yield* this.unread.splice(0);
  }

  /** Resolves to false at the end of a whole form. */
  private async feed(): Promise<boolean> {
    const { done, value } = await this.pieces.next();
    this.overhead += done ? 0 : value.length;
    try {
      if (done) this.parser.end();
      else this.parser.write(value);
    } catch {
      throw malformed();
    }
    // The parser's streams are all flowing, so they have emitted everything by the next turn.
    await setImmediate();
    if (this.failure) throw this.failure;
    if (done && !this.finished) throw malformed();
    if (this.overhead > MAX_OVERHEAD_BYTES)
      throw new S3Error('MaxMessageLengthExceeded', 'The fields that follow the file are too long.');
    return !done;
  }
}

/** Splits chunks at multiples of `size`, so that a limit applies at the same byte however the body arrives. */
async function* cutAtMultiples(body: AsyncIterable<Buffer>, size: number): AsyncGenerator<Buffer> {
  let position = 0;
  for await (const chunk of body) {
    for (let start = 0; start < chunk.length; ) {
      const piece = chunk.subarray(start, start + size - (position % size));
      start += piece.length;
      position += piece.length;
      yield piece;
    }
  }
}

/** Replaces lone surrogates, which a part's charset may decode to and no URL can hold. */
function wellFormed(text: string): string {
  return Buffer.from(text).toString();
}

/** The fields with the file's name in the place of each `${filename}`. */
export function withFilename({ fields, filename }: Omit<Form, 'file'>): Map<string, string> {
  const expanded = new Map<string, string>();
  let added = 0;
  for (const [name, value] of fields) {
    const pieces = value.split(/\$\{filename\}/);
    added += (pieces.length - 1) * filename.length;
    if (added > MAX_FIELD_BYTES) throw fieldsTooLong();
    expanded.set(name, pieces.join(filename));
  }
  return expanded;
}

function malformed(): S3Error {
  return new S3Error('MalformedPOSTRequest', 'The body of your POST request is not well-formed multipart/form-data.');
}

function notOneFile(): S3Error {
  return new S3Error('InvalidArgument', 'A form needs exactly one field named file.');
}

function fieldsTooLong(): S3Error {
  return new S3Error(
    'MaxPostPreDataLengthExceededError',
    `The fields before the file exceed ${MAX_FIELD_BYTES} bytes.`,
  );
}
