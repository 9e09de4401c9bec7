import protobuf, { type Type, type Writer } from 'protobufjs/light.js';
import { joined } from '../memory/bytes.ts';
import type { Codec } from './framing.ts';

/** Must match the options that scripts/generate-proto.ts generates the types with. */
const AS_TYPED = { longs: Number, enums: String, defaults: true };

export function codecOf<In extends object, Out>(type: Type): Codec<In, Out> {
  return {
    encode: (message): Buffer[] => [type.encode(type.fromObject(message), afterPrefix()).finish() as Buffer],
    decode: (bytes): Out => type.toObject(type.decode(joined(bytes)), AS_TYPED) as Out,
  };
}

/** A writer that begins with room for the prefix of a gRPC message. */
export function afterPrefix(): Writer {
  return protobuf.Writer.create().uint32(0).fixed32(0);
}
