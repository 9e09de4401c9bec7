// Import this file only with import(). Loading grpc-js would add a third to the start of a Lambda that only reads.
import {
  type ChannelOptions,
  Client,
  type ClientUnaryCall,
  connectivityState,
  credentials,
  Metadata,
  type ServiceError,
} from '@grpc/grpc-js';
import { fromJSON, type MethodDefinition, type PackageDefinition, type ServiceDefinition } from '@grpc/proto-loader';
import { GrpcError, MAX_MESSAGE_BYTES, type Method, STATUS } from './framing.ts';
import { AS_TYPED } from './protobuf.ts';
import type { ClientTls } from './tls.ts';

/** There is no keepalive, because a frozen Lambda cannot keep one up. Every call has a deadline instead. */
const OPTIONS: ChannelOptions = {
  // A shared pool would give a new client the connection that the last one has just found dead.
  'grpc.use_local_subchannel_pool': 1,
  'grpc.max_receive_message_length': MAX_MESSAGE_BYTES,
  // A proxy in the environment is meant for the store.
  'grpc.enable_http_proxy': 0,
  'grpc.service_config_disable_resolution': 1,
  'grpc.enable_channelz': 0,
};

/** How grpc-js describes a call that ended with no status from the server. It gives these various codes. */
const BROKEN = /^(Received RST_STREAM|Received HTTP status|Bandwidth exhausted|Write error|Failed to start HTTP)/;

const definitions = new Map<object, PackageDefinition>();

/** Calls with one request and one reply, made with grpc-js. */
export class UnaryClient {
  private client: Client | undefined;
  private readonly calls = new Set<ClientUnaryCall>();

  constructor(
    private readonly address: string,
    private readonly tls: ClientTls | undefined,
  ) {}

  call<Request, Reply>(
    method: Method<Request, unknown, never, Reply>,
    token: string | undefined,
    request: Request,
    deadlineMs: number,
  ): Promise<Reply> {
    const { path, requestSerialize, responseDeserialize } = definitionOf(method);
    const metadata = new Metadata();
    if (token !== undefined) metadata.set('authorization', `Bearer ${token}`);
    return new Promise((resolve, reject) => {
      const call = this.connected().makeUnaryRequest(
        path,
        requestSerialize,
        responseDeserialize,
        request,
        metadata,
        { deadline: Date.now() + deadlineMs },
        (error, reply) => {
          this.calls.delete(call);
          if (error) reject(toGrpcError(error, this.tls));
          else resolve(reply as Reply);
        },
      );
      this.calls.add(call);
    });
  }

  close(): void {
    for (const call of this.calls) call.cancel();
    this.client?.close();
    this.client = undefined;
  }

  /** After a failure grpc-js would refuse calls during a backoff, and a node that is back would look dead. */
  private connected(): Client {
    if (this.client?.getChannel().getConnectivityState(false) === connectivityState.TRANSIENT_FAILURE) this.close();
    this.client ??= this.newClient();
    return this.client;
  }

  private newClient(): Client {
    const target = `dns:${this.address}`;
    if (!this.tls) return new Client(target, credentials.createInsecure(), OPTIONS);
    const { secureContext, servername, ...checks } = this.tls.clientOptions();
    const options = { ...OPTIONS, 'grpc.ssl_target_name_override': servername };
    return new Client(target, credentials.createFromSecureContext(secureContext, checks), options);
  }
}

function definitionOf<Request, Reply>({
  contract,
  path,
}: Method<Request, unknown, never, Reply>): MethodDefinition<Request, Reply> {
  const definition = definitions.get(contract) ?? fromJSON(contract, AS_TYPED);
  definitions.set(contract, definition);
  const [, service = '', name = ''] = path.split('/');
  return (definition[service] as ServiceDefinition)[name] as never;
}

function toGrpcError({ code, details }: ServiceError, tls: ClientTls | undefined): GrpcError {
  const refusal = code === STATUS.unavailable ? tls?.refusalIn(details) : undefined;
  if (refusal) return refusal;
  const isBroken = code === STATUS.cancelled || BROKEN.test(details);
  return new GrpcError(isBroken ? STATUS.unavailable : code, details);
}
