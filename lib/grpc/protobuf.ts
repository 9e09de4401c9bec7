import protobuf, { type INamespace, type Type, type Writer } from 'protobufjs/light.js';
import { joined } from '../memory/bytes.ts';
import type { Codec, Method } from './framing.ts';

/** Must match the options that scripts/generate-proto.ts generates the types with. */
export const AS_TYPED = { longs: Number, enums: String, defaults: true };

type MethodNamed<Name> = <Request extends object, ReadRequest, Reply extends object, ReadReply>(
  name: Name,
) => Method<Request, ReadRequest, Reply, ReadReply>;

export function methodsOf<Name extends string>(contract: INamespace, service: string): MethodNamed<Name> {
  const root = protobuf.Root.fromJSON(contract);
  return (name) => {
    const { requestType, responseType } = root.lookupService(service).methods[name] as protobuf.Method;
    const [request, reply] = [root.lookupType(requestType), root.lookupType(responseType)];
    return { path: `/${service}/${name}`, contract, request: codecOf(request), reply: codecOf(reply) };
  };
}

function codecOf<In extends object, Out>(type: Type): Codec<In, Out> {
  return {
    encode: (message): Buffer[] => [type.encode(type.fromObject(message), afterPrefix()).finish() as Buffer],
    decode: (bytes): Out => type.toObject(type.decode(joined(bytes)), AS_TYPED) as Out,
  };
}

/** A writer that begins with room for the prefix of a gRPC message. */
export function afterPrefix(): Writer {
  return protobuf.Writer.create().uint32(0).fixed32(0);
}
