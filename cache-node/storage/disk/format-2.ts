// Format 2: each record, and the listing, is one message of AES-256-GCM.
//
// A nonce must never repeat under one key. So each file has keys of its own, from a random salt, and each message has a
// random nonce. An offset would not do as the nonce: a file that is restored from a snapshot gets its listing where
// the original got another record. A file has under 2^16 messages, and GCM allows 2^32 random nonces for a key.
import {
  createCipheriv,
  createDecipheriv,
  createHmac,
  createSecretKey,
  hkdfSync,
  type KeyObject,
  randomBytes,
  timingSafeEqual,
} from 'node:crypto';
import { MAX_BLOCK_BYTES } from '../../../lib/blocks/layout.ts';
import { type Codec, type DiskRecord, decodeFields, encodeFields, entryIn, type Format } from './format.ts';

const CIPHER = 'aes-256-gcm';
const KEY_BYTES = 32;
const SALT_BYTES = 16;
/** Follows the salt in a file's name, and tells whether the file was written with our key. */
const KEY_CHECK_BYTES = 8;

/** A message's label is its length, its nonce and its tag. */
const [NONCE_AT, NONCE_BYTES, TAG_BYTES] = [4, 12, 16];
const TAG_AT = NONCE_AT + NONCE_BYTES;
const LABEL_BYTES = TAG_AT + TAG_BYTES;
const MARK_BYTES = 16;
const HEADER_BYTES = MARK_BYTES + LABEL_BYTES;
/** Far more than the largest block and its key. A longer record is damaged, and is not read into memory. */
const MAX_FIELDS_BYTES = 2 * MAX_BLOCK_BYTES;

/** The most common comes first. */
const STATES = ['settled', 'young', 'erased'] as const;

export function encryptedFormat(hexKey: string): Format {
  const diskKey = createSecretKey(hexKey, 'hex');
  const derive = (salt: Buffer, purpose: string, length: number): Buffer =>
    Buffer.from(hkdfSync('sha256', diskKey, salt, `s3-cache disk 2 ${purpose}`, length));
  const withCheck = (salt: Buffer): string =>
    Buffer.concat([salt, derive(salt, 'check', KEY_CHECK_BYTES)]).toString('hex');
  return {
    headerBytes: HEADER_BYTES,
    trailerBytes: LABEL_BYTES,
    copies: true,
    newSalt: (): string => withCheck(randomBytes(SALT_BYTES)),
    codecFor(named): Codec | undefined {
      const salt = Buffer.from(named, 'hex').subarray(0, SALT_BYTES);
      const keyFor = (purpose: string): KeyObject => createSecretKey(derive(salt, purpose, KEY_BYTES));
      return withCheck(salt) === named ? new EncryptedCodec(keyFor('messages'), keyFor('marks')) : undefined;
    },
  };
}

/** Every tag and mark covers the kind of its part and its offset, so that no part passes for another. */
class EncryptedCodec implements Codec {
  constructor(
    private readonly messageKey: KeyObject,
    private readonly markKey: KeyObject,
  ) {}

  encode(record: DiskRecord, offset: number): Buffer[] {
    const { label, secret } = this.encrypt([encodeFields(record), record.body], `record ${offset}`);
    return [this.markOf(record.state, offset), label, ...secret];
  }

  decode(bytes: Buffer, offset: number): DiskRecord | undefined {
    const state = this.stateOf(bytes, offset);
    const fields = state && this.fieldsOf(bytes, offset);
    return state && fields && decodeFields(fields, state);
  }

  /** It is outside the record's message, because it changes in place. */
  markOf(state: DiskRecord['state'], offset: number): Buffer {
    return createHmac('sha256', this.markKey).update(`${state} ${offset}`).digest().subarray(0, MARK_BYTES);
  }

  async entryAt(offset: number, read: (length: number) => Promise<Buffer>): Promise<Buffer | undefined> {
    const header = await read(HEADER_BYTES);
    const length = header.length < HEADER_BYTES ? Infinity : header.readUInt32LE(MARK_BYTES);
    const fields = length > MAX_FIELDS_BYTES ? undefined : this.fieldsOf(await read(HEADER_BYTES + length), offset);
    return fields && entryIn(fields);
  }

  encodeListing(listing: Buffer, offset: number): Buffer[] {
    const { label, secret } = this.encrypt([listing], `listing ${offset}`);
    return [...secret, label];
  }

  decodeListing(stored: Buffer, trailer: Buffer, offset: number): Buffer | undefined {
    return this.decrypt(trailer, stored, `listing ${offset}`);
  }

  private stateOf(bytes: Buffer, offset: number): DiskRecord['state'] | undefined {
    const mark = bytes.subarray(0, MARK_BYTES);
    return STATES.find((state) => mark.length === MARK_BYTES && timingSafeEqual(mark, this.markOf(state, offset)));
  }

  private fieldsOf(record: Buffer, offset: number): Buffer | undefined {
    return this.decrypt(record.subarray(MARK_BYTES, HEADER_BYTES), record.subarray(HEADER_BYTES), `record ${offset}`);
  }

  private encrypt(parts: Buffer[], place: string): { label: Buffer; secret: Buffer[] } {
    const [length, nonce] = [Buffer.alloc(NONCE_AT), randomBytes(NONCE_BYTES)];
    const cipher = createCipheriv(CIPHER, this.messageKey, nonce, { authTagLength: TAG_BYTES });
    cipher.setAAD(Buffer.from(place));
    const secret = parts.map((part) => cipher.update(part));
    // GCM holds no bytes back, so this only computes the tag.
    cipher.final();
    length.writeUInt32LE(secret.reduce((sum, part) => sum + part.length, 0));
    return { label: Buffer.concat([length, nonce, cipher.getAuthTag()]), secret };
  }

  /** Undefined if any byte has changed. */
  private decrypt(label: Buffer, secret: Buffer, place: string): Buffer | undefined {
    if (label.length !== LABEL_BYTES || label.readUInt32LE() !== secret.length) return undefined;
    const nonce = label.subarray(NONCE_AT, TAG_AT);
    const decipher = createDecipheriv(CIPHER, this.messageKey, nonce, { authTagLength: TAG_BYTES });
    decipher.setAAD(Buffer.from(place)).setAuthTag(label.subarray(TAG_AT));
    const unverified = decipher.update(secret);
    try {
      decipher.final();
    } catch {
      return undefined;
    }
    return unverified;
  }
}
