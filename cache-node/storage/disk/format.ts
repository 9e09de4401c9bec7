// What the formats of a segment file share. A file has records, followed by a list of them and a trailer once it is
// sealed (complete). CONTRIBUTING.md has the layouts.

export interface DiskRecord {
  /** A cache key, as lib/blocks/layout.ts makes it. */
  key: string;
  /** `young` while an overwrite could still get the same ETag, size and date, and `settled` after that. */
  state: 'young' | 'settled' | 'erased';
  /** JSON for a head (an object's metadata), and empty for a block. */
  meta: string;
  body: Buffer;
}

export interface Listed {
  key: string;
  offset: number;
  length: number;
}

export interface Format {
  /** What a record has before its fields. It begins with the mark of its state, which can be changed in place. */
  readonly headerBytes: number;
  /** What follows the listing. It begins with the listing's length. */
  readonly trailerBytes: number;
  /** Whether a decoded record shares no memory with the bytes that were read. */
  readonly copies: boolean;
  /** The random end of a new file's name. */
  newSalt(): string;
  /** Undefined if the file with this salt is of another format, or has another key. */
  codecFor(salt: string): Codec | undefined;
}

/** Reads and writes the parts of one file. An `offset` is where the part lies in that file. */
export interface Codec {
  encode(record: DiskRecord, offset: number): Buffer[];
  /** Undefined if the bytes are not one whole, undamaged record. */
  decode(bytes: Buffer, offset: number): DiskRecord | undefined;
  markOf(state: DiskRecord['state'], offset: number): Buffer;
  /** The listing entry of the record that starts at `offset`, if one does. `read` gives the bytes from there on. */
  entryAt(offset: number, read: (length: number) => Promise<Buffer>): Promise<Buffer | undefined>;
  /** The listing as it is stored, which is no longer for that, and the trailer. */
  encodeListing(listing: Buffer, offset: number): Buffer[];
  decodeListing(stored: Buffer, trailer: Buffer, offset: number): Buffer | undefined;
}

/**
 * A record's fields are the lengths of its key, meta and body, and then those three. The lengths and the key make up
 * its entry in the listing.
 */
const LENGTHS_BYTES = 12;

export function recordBytes({ key, meta, body }: DiskRecord, format: Format): number {
  return format.headerBytes + listedBytes(key) + Buffer.byteLength(meta) + body.length;
}

export function listedBytes(key: string): number {
  return LENGTHS_BYTES + Buffer.byteLength(key);
}

/** All of the fields but the body, which follows them unchanged. */
export function encodeFields({ key, meta, body }: DiskRecord): Buffer {
  const fields = Buffer.allocUnsafe(listedBytes(key) + Buffer.byteLength(meta));
  const keyBytes = fields.write(key, LENGTHS_BYTES);
  const lengths = [keyBytes, fields.write(meta, LENGTHS_BYTES + keyBytes), body.length];
  for (const [i, length] of lengths.entries()) fields.writeUInt32LE(length, 4 * i);
  return fields;
}

export function decodeFields(fields: Buffer, state: DiskRecord['state']): DiskRecord | undefined {
  if (fields.length < LENGTHS_BYTES || fieldsBytes(fields) !== fields.length) return undefined;
  const keyEnd = LENGTHS_BYTES + fields.readUInt32LE();
  const metaEnd = keyEnd + fields.readUInt32LE(4);
  const [key, meta] = [fields.toString('utf8', LENGTHS_BYTES, keyEnd), fields.toString('utf8', keyEnd, metaEnd)];
  return { key, state, meta, body: fields.subarray(metaEnd) };
}

/** A copy of the listing entry with which these fields begin. Undefined if they end before it does. */
export function entryIn(fields: Buffer): Buffer | undefined {
  const keyEnd = fields.length < LENGTHS_BYTES ? Infinity : LENGTHS_BYTES + fields.readUInt32LE();
  return keyEnd > fields.length ? undefined : Buffer.from(fields.subarray(0, keyEnd));
}

/** The length of all the fields of the record whose entry starts at `at`. */
export function fieldsBytes(entries: Buffer, at = 0): number {
  return LENGTHS_BYTES + entries.readUInt32LE(at) + entries.readUInt32LE(at + 4) + entries.readUInt32LE(at + 8);
}

export function* readListing(listing: Buffer, format: Format): Generator<Listed> {
  for (let at = 0, offset = 0; at < listing.length; ) {
    const keyEnd = at + LENGTHS_BYTES + listing.readUInt32LE(at);
    const length = format.headerBytes + fieldsBytes(listing, at);
    yield { key: listing.toString('utf8', at + LENGTHS_BYTES, keyEnd), offset, length };
    offset += length;
    at = keyEnd;
  }
}
