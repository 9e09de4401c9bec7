// Format 1: records in clear text, with checksums against damage.
import { createCipheriv, randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { KiB } from '../../../lib/memory/bytes.ts';
import { type Codec, type DiskRecord, decodeFields, encodeFields, entryIn, type Format } from './format.ts';

/**
 * The state is outside the checksum, so that it can be changed in place. One bad byte cannot make another valid mark.
 */
const MARKS = { young: Buffer.from('new!'), settled: Buffer.from('good'), erased: Buffer.from('XXXX') };
const STATES = new Map(
  Object.entries(MARKS).map(([state, mark]) => [mark.readUInt32LE(), state as DiskRecord['state']]),
);

const CHECKSUM_AT = 4;
const HEADER_BYTES = 8;
const TRAILER_BYTES = 8;
const SALT_BYTES = 4;
/** Far more than a header and the longest cache key. */
const MAX_FRONT_BYTES = 16 * KiB;

/**
 * Large records use GMAC as their checksum: it is slower to set up than CRC-32, but then two to four times as fast. It
 * protects no secret here, so its key is zeros.
 */
const GMAC = { fromBytes: 64 * KiB, key: Buffer.alloc(16), iv: Buffer.alloc(12) };

export const CLEAR_FORMAT: Format = {
  headerBytes: HEADER_BYTES,
  trailerBytes: TRAILER_BYTES,
  copies: false,
  newSalt: (): string => randomBytes(SALT_BYTES).toString('hex'),
  codecFor: (salt): Codec | undefined =>
    salt.length === 2 * SALT_BYTES ? new ClearCodec(Number.parseInt(salt, 16)) : undefined,
};

class ClearCodec implements Codec {
  constructor(private readonly salt: number) {}

  encode(record: DiskRecord): Buffer[] {
    const front = Buffer.concat([MARKS[record.state], Buffer.alloc(HEADER_BYTES - CHECKSUM_AT), encodeFields(record)]);
    const checksum = checksumOf([front.subarray(HEADER_BYTES), record.body], front.length + record.body.length);
    front.writeUInt32LE(checksum, CHECKSUM_AT);
    return [front, record.body];
  }

  decode(bytes: Buffer): DiskRecord | undefined {
    const [state, fields] = [stateOf(bytes), bytes.subarray(HEADER_BYTES)];
    const isSound = state && checksumOf([fields], bytes.length) === bytes.readUInt32LE(CHECKSUM_AT);
    return isSound ? decodeFields(fields, state) : undefined;
  }

  markOf(state: DiskRecord['state']): Buffer {
    return MARKS[state];
  }

  async entryAt(_offset: number, read: (length: number) => Promise<Buffer>): Promise<Buffer | undefined> {
    const front = await read(MAX_FRONT_BYTES);
    return stateOf(front) && entryIn(front.subarray(HEADER_BYTES));
  }

  encodeListing(listing: Buffer): Buffer[] {
    return [listing, this.trailerOf(listing)];
  }

  decodeListing(stored: Buffer, trailer: Buffer): Buffer | undefined {
    return this.trailerOf(stored).equals(trailer) ? stored : undefined;
  }

  /** Without the salt, an object that ends like a trailer could pass its bytes off as records. */
  private trailerOf(listing: Buffer): Buffer {
    const trailer = Buffer.alloc(TRAILER_BYTES);
    trailer.writeUInt32LE(listing.length);
    trailer.writeUInt32LE(crc32(listing, this.salt), 4);
    return trailer;
  }
}

function stateOf(bytes: Buffer): DiskRecord['state'] | undefined {
  return bytes.length < HEADER_BYTES ? undefined : STATES.get(bytes.readUInt32LE());
}

function checksumOf(parts: Buffer[], recordLength: number): number {
  // Skip empty parts: zlib resets the checksum when it is given a null buffer.
  if (recordLength < GMAC.fromBytes) return parts.reduce((sum, part) => (part.length > 0 ? crc32(part, sum) : sum), 0);
  const gmac = createCipheriv('aes-128-gcm', GMAC.key, GMAC.iv);
  for (const part of parts) gmac.setAAD(part);
  gmac.final();
  return gmac.getAuthTag().readUInt32LE();
}
