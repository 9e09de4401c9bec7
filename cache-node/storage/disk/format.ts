// Format 1 of a segment file: records, followed by a list of them and a trailer once the file is sealed (complete).
// docs/disk.md has the layout.
import { createCipheriv } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { KiB } from '../../../lib/memory/bytes.ts';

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

/**
 * The state is outside the checksum, so that it can be changed in place. One bad byte cannot make another valid mark.
 */
const MARKS = { young: Buffer.from('new!'), settled: Buffer.from('good'), erased: Buffer.from('XXXX') };
const STATES = new Map(
  Object.entries(MARKS).map(([state, mark]) => [mark.readUInt32LE(), state as DiskRecord['state']]),
);

const CHECKSUM_AT = 4;
const LENGTHS_AT = 8;
/** The lengths of the key, the meta and the body. These and the key make up a record's entry in the listing. */
const LENGTHS_BYTES = 12;
const HEADER_BYTES = LENGTHS_AT + LENGTHS_BYTES;
export const TRAILER_BYTES = 8;

/**
 * Large records use GMAC as their checksum: it is slower to set up than CRC-32, but then two to four times as fast. It
 * protects no secret here, so its key is zeros.
 */
const GMAC = { fromBytes: 64 * KiB, key: Buffer.alloc(16), iv: Buffer.alloc(12) };

export function markOf(state: DiskRecord['state']): Buffer {
  return MARKS[state];
}

export function recordBytes({ key, meta, body }: DiskRecord): number {
  return HEADER_BYTES + Buffer.byteLength(key) + Buffer.byteLength(meta) + body.length;
}

export function listedBytes(key: string): number {
  return LENGTHS_BYTES + Buffer.byteLength(key);
}

/** Encodes everything before a record's body. The body is written after it unchanged. */
export function encodeFront(record: DiskRecord): Buffer {
  const { key, state, meta, body } = record;
  const front = Buffer.allocUnsafe(recordBytes(record) - body.length);
  const keyBytes = front.write(key, HEADER_BYTES);
  const lengths = [keyBytes, front.write(meta, HEADER_BYTES + keyBytes), body.length];
  for (const [i, length] of lengths.entries()) front.writeUInt32LE(length, LENGTHS_AT + 4 * i);
  front.writeUInt32LE(checksumOf([front.subarray(LENGTHS_AT), body], front.length + body.length), CHECKSUM_AT);
  MARKS[state].copy(front);
  return front;
}

/** Undefined if the bytes are not one whole, undamaged record. */
export function decodeRecord(bytes: Buffer): DiskRecord | undefined {
  if (bytes.length < HEADER_BYTES || lengthAt(bytes, LENGTHS_AT) !== bytes.length) return undefined;
  const state = STATES.get(bytes.readUInt32LE());
  if (!state || checksumOf([bytes.subarray(LENGTHS_AT)], bytes.length) !== bytes.readUInt32LE(CHECKSUM_AT))
    return undefined;
  const keyEnd = HEADER_BYTES + bytes.readUInt32LE(LENGTHS_AT);
  const metaEnd = keyEnd + bytes.readUInt32LE(LENGTHS_AT + 4);
  const [key, meta] = [bytes.toString('utf8', HEADER_BYTES, keyEnd), bytes.toString('utf8', keyEnd, metaEnd)];
  return { key, state, meta, body: bytes.subarray(metaEnd) };
}

/** The listing entry and the length of the record that starts at these bytes. Undefined if no record does. */
export function entryOf(front: Buffer): { entry: Buffer; length: number } | undefined {
  if (front.length < HEADER_BYTES || !STATES.has(front.readUInt32LE())) return undefined;
  const keyEnd = HEADER_BYTES + front.readUInt32LE(LENGTHS_AT);
  if (keyEnd > front.length) return undefined;
  return { entry: front.subarray(LENGTHS_AT, keyEnd), length: lengthAt(front, LENGTHS_AT) };
}

export function* readListing(listing: Buffer): Generator<Listed> {
  for (let at = 0, offset = 0; at < listing.length; ) {
    const [keyEnd, length] = [at + LENGTHS_BYTES + listing.readUInt32LE(at), lengthAt(listing, at)];
    yield { key: listing.toString('utf8', at + LENGTHS_BYTES, keyEnd), offset, length };
    offset += length;
    at = keyEnd;
  }
}

/** Each file has its own `salt`, or an object that ends like a trailer could pass its bytes off as records. */
export function encodeTrailer(listing: Buffer, salt: number): Buffer {
  const trailer = Buffer.alloc(TRAILER_BYTES);
  trailer.writeUInt32LE(listing.length);
  trailer.writeUInt32LE(crc32(listing, salt), 4);
  return trailer;
}

function checksumOf(parts: Buffer[], recordLength: number): number {
  // Skip empty parts: zlib resets the checksum when it is given a null buffer.
  if (recordLength < GMAC.fromBytes) return parts.reduce((sum, part) => (part.length > 0 ? crc32(part, sum) : sum), 0);
  const gmac = createCipheriv('aes-128-gcm', GMAC.key, GMAC.iv);
  for (const part of parts) gmac.setAAD(part);
  gmac.final();
  return gmac.getAuthTag().readUInt32LE();
}

function lengthAt(bytes: Buffer, at: number): number {
  return HEADER_BYTES + bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) + bytes.readUInt32LE(at + 8);
}
