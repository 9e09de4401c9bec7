// A message that holds one block ends with that block's bytes. So we encode and decode only the few bytes before them,
// and never copy the block. On the wire it is an ordinary `Answers` message.
import protobuf, { type Writer } from 'protobufjs/light.js';
import type { Answer, Answer__Output } from '../../../proto/generated/s3cache/v1/Answer.ts';
import type { Answers, Answers__Output } from '../../../proto/generated/s3cache/v1/Answers.ts';
import type { BlocksReply__Output } from '../../../proto/generated/s3cache/v1/BlocksReply.ts';
import type { Codec } from '../../grpc/framing.ts';
import { afterPrefix } from '../../grpc/protobuf.ts';
import { type Bytes, joined, KiB, Rope } from '../../memory/bytes.ts';

export type ReadAnswer = Omit<Answer__Output, 'blocks'> & {
  blocks?: (Omit<BlocksReply__Output, 'data'> & { data: Bytes }) | null;
};

export type ReadAnswers = Partial<Omit<Answers__Output, 'answers'>> & { answers: ReadAnswer[] };

/** Each is a field's number in proto/cache.proto, times 8, plus 2 if a length follows. */
const TAG = { answers: 10, id: 8, blocks: 42, status: 8, missing: 16, data: 26 };
const OK = 1;
/** Six tags, and at most five bytes after each. */
const MAX_LEAD_BYTES = 36;
/** Fewer bytes than this are cheaper to copy than to send in a message of their own. */
const MIN_ALONE_BYTES = 64 * KiB;

export function travelsAlone({ blocks }: Answer): boolean {
  return (blocks?.data?.length ?? 0) >= MIN_ALONE_BYTES;
}

export function withoutCopies(usual: Codec<Answers, Answers__Output>): Codec<Answers, ReadAnswers> {
  return {
    encode(message): Buffer[] {
      const [only, another] = message.answers ?? [];
      return only && !another && travelsAlone(only) ? encodeBlock(only) : usual.encode(message);
    },
    decode(bytes): ReadAnswers {
      const only = bytes instanceof Rope ? decodeBlock(bytes) : undefined;
      return only ? { answers: [only] } : usual.decode(bytes);
    },
  };
}

function encodeBlock({ id = 0, blocks }: Answer): Buffer[] {
  const data = blocks?.data as Buffer;
  const write = (writer: Writer, numbers: number[]): Writer => numbers.reduce((to, n) => to.uint32(n), writer);
  const lengthWith = (lead: number[]): number => write(protobuf.Writer.create(), lead).len + data.length;
  const reply = [TAG.status, OK, TAG.missing, blocks?.missing ?? 0, TAG.data, data.length];
  const answer = [TAG.id, id, TAG.blocks, lengthWith(reply), ...reply];
  return [write(afterPrefix(), [TAG.answers, lengthWith(answer), ...answer]).finish() as Buffer, data];
}

/** Undefined unless the message is one successful answer with one large block. */
function decodeBlock(message: Rope): ReadAnswer | undefined {
  const reader = protobuf.Reader.create(joined(message.subarray(0, MAX_LEAD_BYTES)));
  const runsToTheEnd = (tag: number): boolean =>
    reader.uint32() === tag && reader.uint32() + reader.pos === message.length;
  const number = (tag: number): number => (reader.buf[reader.pos] === tag ? reader.skip(1).uint32() : 0);
  if (message.length < MIN_ALONE_BYTES || !runsToTheEnd(TAG.answers)) return undefined;
  const id = number(TAG.id);
  if (!runsToTheEnd(TAG.blocks) || number(TAG.status) !== OK) return undefined;
  const missing = number(TAG.missing);
  if (!runsToTheEnd(TAG.data)) return undefined;
  return { id, blocks: { status: 'ok', missing, data: message.subarray(reader.pos), storeError: null } };
}
