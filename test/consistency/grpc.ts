// What lib/grpc does over HTTP/2, done over the simulated network. Messages travel as the contract's encoded bytes.
import type { Port } from '../../cache-node/grpc-server.ts';
import type { Connection } from '../../lib/fleet/grpc/lane.ts';
import type { Listener } from '../../lib/grpc/channel.ts';
import { type Codec, GrpcError, type Method, STATUS } from '../../lib/grpc/framing.ts';
import type { Handler, Receiver } from '../../lib/grpc/server.ts';
import { KiB, Rope } from '../../lib/memory/bytes.ts';
import type { Address } from '../../lib/net/address.ts';
import type { Network, Process } from './network.ts';

const PREFIX_BYTES = 5;
const FRAME_BYTES = 16 * KiB;
const RETRANSMIT_MS = 400;
/** The chance at each attempt that a machine gives up on what a closed connection could not deliver. */
const GIVING_UP = 0.3;

type AnyMethod = Method<unknown, unknown, unknown, unknown>;

export class SimulatedPort implements Port {
  readonly routes = new Map<string, { method: AnyMethod; handler: Handler<unknown, unknown> }>();
  readonly process: Process;

  constructor(process: Process) {
    this.process = process;
  }

  async listen({ port }: Address) {
    return port;
  }

  add(method, handler) {
    this.routes.set(method.path, { method, handler });
  }

  async stop() {
    this.process.refuses = true;
    for (const reset of this.process.connections) reset();
  }
}

/** Like a Channel, it connects when a call needs it, and again after a reset. */
export class SimulatedChannel implements Connection {
  private socket: Socket | undefined;
  private readonly connect: () => Socket;
  private readonly client: Process;

  constructor(network: Network, client: Process, find: () => SimulatedPort) {
    this.client = client;
    this.connect = () => new Socket(network, client, find());
  }

  open(method, token: string | undefined, listener) {
    if (!this.socket?.isOpen) this.socket = this.connect();
    return this.socket.open(method, token, listener);
  }

  call<Request, Reply>(
    method: Method<Request, unknown, never, Reply>,
    token: string | undefined,
    request: Request,
    deadlineMs: number,
  ) {
    return new Promise<Reply>((resolve, reject) => {
      let reply: Reply;
      const call = this.open(method, token, {
        receive(received: Reply) {
          reply = received;
        },
        ended(error?: GrpcError) {
          stopDeadline();
          if (error) reject(error);
          else resolve(reply);
        },
      });
      const stopDeadline = this.client.after(deadlineMs, () => {
        reject(new GrpcError(STATUS.deadlineExceeded, 'There was no reply'));
        call.cancel();
      });
      call.send(request);
      call.end();
    });
  }

  close() {
    this.socket?.close();
  }
}

/** One direction of a TCP connection. Nothing overtakes: a stall or a cut holds up all that follows. */
class Pipe {
  isClosed = false;
  /** Each packet holds what was sent in one instant. */
  private readonly packets: (() => void)[][] = [];
  private sentAt = -1;
  private dueAt = 0;
  private readonly network: Network;
  private readonly from: Process;
  private readonly to: Process;
  private readonly onReset: () => void;

  constructor(network: Network, from: Process, to: Process, onReset: () => void) {
    this.network = network;
    this.from = from;
    this.to = to;
    this.onReset = onReset;
  }

  send(arrive: () => void) {
    const { network, packets } = this;
    const now = network.clock.now();
    if (now === this.sentAt && packets.at(-1)?.push(arrive)) return;
    packets.push([arrive]);
    this.sentAt = now;
    this.dueAt = Math.max(this.dueAt, now + network.delay());
    network.clock.after(this.dueAt - now, this.deliver);
  }

  private readonly deliver = () => {
    const { network, from, to, packets } = this;
    if (network.isCut(from, to)) {
      if (this.isClosed && network.chance(GIVING_UP)) packets.length = 0;
      else if (from.alive && packets.length > 0) network.clock.after(RETRANSMIT_MS, this.deliver);
    } else if (to.refuses || network.chance(network.faults.resets)) {
      packets.length = 0;
      this.onReset();
    } else to.run(this.read);
  };

  private readonly read = () => {
    for (const arrive of this.packets.shift() ?? []) arrive();
  };
}

class Socket {
  isOpen = true;
  private isAccepted = true;
  private readonly listeners = new Set<Listener<unknown>>();
  private readonly receivers = new Set<Receiver<unknown>>();
  private readonly up: Pipe;
  private readonly down: Pipe;
  private readonly client: Process;
  private readonly port: SimulatedPort;

  constructor(network: Network, client: Process, port: SimulatedPort) {
    this.client = client;
    this.port = port;
    const broken = () => {
      client.run(() => this.endAtClient());
      port.process.run(() => this.endAtServer());
    };
    this.up = new Pipe(network, client, port.process, broken);
    this.down = new Pipe(network, port.process, client, broken);
    client.connections.add(this.reset);
    port.process.connections.add(this.reset);
  }

  open(method: AnyMethod, token: string | undefined, listener: Listener<unknown>) {
    const { up, down, listeners, receivers } = this;
    let receiver: Receiver<unknown> = { receive() {} };
    const endAtClient = (error?: GrpcError) => listeners.delete(listener) && listener.ended(error);
    const endAtServer = () => receivers.delete(receiver) && receiver.closed?.();
    const toServer = (arrive: () => void) => this.isOpen && up.send(() => receivers.has(receiver) && arrive());

    const end = (error?: GrpcError) => {
      down.send(() => endAtClient(error));
      endAtServer();
    };
    const accept = () => {
      const route = this.port.routes.get(method.path);
      if (!route) return end(new GrpcError(STATUS.unimplemented, 'There is no such method'));
      const send = (reply: unknown, sent?: () => void) => {
        const bytes = encode(route.method.reply, reply);
        sent?.();
        if (!receivers.has(receiver)) return;
        down.send(() => listeners.has(listener) && listener.receive(method.reply.decode(bytes)));
      };
      const headers = { authorization: `Bearer ${token}` };
      receiver = route.handler({ headers, send, end: (error) => receivers.has(receiver) && end(error) });
      receivers.add(receiver);
    };
    listeners.add(listener);
    up.send(() => this.isAccepted && accept());

    return {
      send(request: unknown, sent?: () => void) {
        const bytes = encode(method.request, request);
        toServer(() => receiver.receive(method.request.decode(bytes)));
        sent?.();
      },
      end: () => void toServer(() => receiver.drained?.()),
      cancel() {
        toServer(endAtServer);
        endAtClient(new GrpcError(STATUS.cancelled, 'The call was cancelled'));
      },
    };
  }

  /** What was sent before may still arrive, long after its sender gave up. */
  close() {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.up.isClosed = true;
    this.client.soon(() => this.endAtClient());
    this.up.send(() => this.endAtServer());
  }

  /** One end has gone. */
  private readonly reset = () => {
    if (this.client.alive) this.down.send(() => this.endAtClient());
    else this.up.send(() => this.endAtServer());
    if (this.port.process.alive && this.port.process.refuses) this.endAtServer();
  };

  private endAtClient() {
    this.isOpen = false;
    this.client.connections.delete(this.reset);
    for (const listener of takeAll(this.listeners))
      listener.ended(new GrpcError(STATUS.unavailable, 'The connection was closed'));
  }

  private endAtServer() {
    this.isAccepted = false;
    for (const receiver of takeAll(this.receivers)) receiver.closed?.();
  }
}

function takeAll<T>(set: Set<T>) {
  const all = [...set];
  set.clear();
  return all;
}

/** A copy, as a socket makes one. A long message arrives in several chunks. */
function encode(codec: Codec<unknown, unknown>, message: unknown) {
  const bytes = Buffer.concat(codec.encode(message)).subarray(PREFIX_BYTES);
  return bytes.length > FRAME_BYTES ? new Rope([bytes.subarray(0, FRAME_BYTES), bytes.subarray(FRAME_BYTES)]) : bytes;
}
