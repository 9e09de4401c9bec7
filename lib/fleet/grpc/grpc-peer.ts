import { type CallOptions, type Metadata, type requestCallback, type ServiceError, status } from '@grpc/grpc-js';
import type { Answer__Output } from '../../../proto/generated/s3cache/v1/Answer.ts';
import type { CacheNodeClient } from '../../../proto/generated/s3cache/v1/CacheNode.ts';
import type { ChangeReply__Output } from '../../../proto/generated/s3cache/v1/ChangeReply.ts';
import type { InspectReply__Output } from '../../../proto/generated/s3cache/v1/InspectReply.ts';
import type { Question } from '../../../proto/generated/s3cache/v1/Question.ts';
import { Cancelled, type Signal } from '../../cancellation.ts';
import { lengthOf, type Span } from '../../s3/range.ts';
import type { Log } from '../../telemetry/log.ts';
import { SMALL_OBJECT_BYTES } from '../layout.ts';
import type * as peer from '../peer.ts';
import { PeerError } from '../peer.ts';
import { bearer, dial, type Tokens } from './contract.ts';
import { Lane, Overdue } from './lane.ts';
import { toBlocksReply, toHead, toReadReply, toRefusal } from './wire.ts';

/** After a freeze a dead channel can still call itself ready, so one that has been quiet this long is replaced. */
const MAX_IDLE_MS = 30_000;
const RECOVERY_PING_MS = 250;
const ADMIN_DEADLINE_MS = 3000;
/** A connection that is no longer wanted stays open this long, for the calls that are still on it. */
const RETIREMENT_MS = 10_000;
const UNREACHABLE: readonly status[] = [status.UNAVAILABLE, status.DEADLINE_EXCEEDED, status.CANCELLED];

type UnaryCall<Reply> = (
  client: CacheNodeClient,
  metadata: Metadata,
  options: CallOptions,
  done: requestCallback<Reply>,
) => void;

/** A node over gRPC. Large bodies have a connection of their own, so that no hit and no write waits behind them. */
export class GrpcPeer implements peer.Peer {
  private readonly lanes: { small?: Lane; bulk?: Lane } = {};
  private control: { client: CacheNodeClient; lastUsedAt: number } | undefined;
  /** Set from the first failed read until a ping gets through. Meanwhile reads fail at once. */
  private outage: PeerError | undefined;
  private retired = false;
  private readonly address: string;
  private readonly tokens: Tokens;
  private readonly log: Log;

  constructor(address: string, tokens: Tokens, log: Log) {
    this.address = address;
    this.tokens = tokens;
    this.log = log;
  }

  read(read: peer.ReadRequest, signal?: Signal): Promise<peer.ReadReply> {
    return this.ask('small', { read }, toReadReply, signal);
  }

  blocks(blocks: peer.BlocksRequest, signal?: Signal): Promise<peer.BlocksReply> {
    const bulky = blocks.action === 'send' && lengthOf(blocks) > SMALL_OBJECT_BYTES;
    return this.ask(bulky ? 'bulk' : 'small', { blocks }, toBlocksReply, signal);
  }

  pin(pin: peer.PinRequest): Promise<Span[] | undefined> {
    return this.ask('small', { pin }, ({ pinned }) => pinned?.cached);
  }

  forget(forget: peer.ForgetRequest): Promise<void> {
    return this.ask('small', { forget }, () => {});
  }

  tally(tally: peer.Tally): void {
    if (!this.outage) this.lane('small').tally(tally);
  }

  async change(request: peer.ChangeRequest, deadlineMs: number): Promise<peer.Refusal | undefined> {
    const { refusal } = await this.call<ChangeReply__Output>(deadlineMs, (client, ...rest) =>
      client.Change(request, ...rest),
    );
    return refusal ? toRefusal(refusal) : undefined;
  }

  ping(deadlineMs: number): Promise<{ leaseless: boolean }> {
    return this.call<{ leaseless: boolean }>(deadlineMs, (client, ...rest) => client.Ping({}, ...rest));
  }

  stats(hottest: number): Promise<peer.NodeStats> {
    return this.call<peer.NodeStats>(ADMIN_DEADLINE_MS, (client, ...rest) => client.Stats({ hottest }, ...rest));
  }

  async inspect(request: peer.HeadAddress): Promise<peer.Inspection> {
    const { entry, refusal } = await this.call<InspectReply__Output>(ADMIN_DEADLINE_MS, (client, ...rest) =>
      client.Inspect(request, ...rest),
    );
    const head = toHead(entry?.head ?? null);
    return { entry: entry && head ? { ...entry, head } : undefined, refusal };
  }

  /** Resolves once the tally is on its way. */
  flush(): Promise<void> {
    return new Promise((resolve) => (this.lanes.small ? this.lanes.small.flush(resolve) : resolve()));
  }

  retire(): void {
    this.retired = true;
    setTimeout(() => this.close(), RETIREMENT_MS).unref();
  }

  close(): void {
    this.retired = true;
    this.outage = new PeerError(this.address, false, 'The connection was closed');
    for (const lane of Object.values(this.lanes)) lane.close(new Error('The connection was closed'));
    this.control?.client.close();
    this.control = undefined;
  }

  private ask<Reply>(
    kind: 'small' | 'bulk',
    question: Question,
    toReply: (answer: Answer__Output) => Reply,
    signal?: Signal,
  ): Promise<Reply> {
    if (this.outage) return Promise.reject(this.outage);
    return this.lane(kind).ask(question, signal).then(toReply, this.failed);
  }

  private readonly failed = (cause: unknown): never => {
    if (cause instanceof Cancelled) throw cause;
    if (cause instanceof Overdue) throw new PeerError(this.address, false, cause);
    throw this.outage ?? this.beginOutage(cause);
  };

  private lane(kind: 'small' | 'bulk'): Lane {
    let lane = this.lanes[kind];
    if (lane?.idle && Date.now() - lane.lastHeardAt > MAX_IDLE_MS) lane.close(new Error('The stream was idle'));
    if (!lane || lane.ended) {
      lane = new Lane(this.address, bearer(this.tokens));
      this.lanes[kind] = lane;
    }
    return lane;
  }

  private beginOutage(cause: unknown): PeerError {
    // One failed stream proves too little to remove a node for.
    this.outage = new PeerError(this.address, false, cause);
    if (!this.retired)
      this.log.warn({ node: this.address, error: cause }, 'A node does not answer; its reads go to the store');
    const tryAgain = (): void => {
      if (this.retired) return;
      this.ping(ADMIN_DEADLINE_MS / 3).then(
        () => {
          if (this.retired) return;
          this.outage = undefined;
          this.log.info({ node: this.address }, 'A node answers again');
        },
        () => setTimeout(tryAgain, RECOVERY_PING_MS).unref(),
      );
    };
    tryAgain();
    return this.outage;
  }

  private async call<Reply>(deadlineMs: number, send: UnaryCall<Reply>): Promise<Reply> {
    for (let attempt = 1; ; attempt++) {
      const client = this.controlClient();
      try {
        return await new Promise<Reply>((resolve, reject) => {
          const options = { deadline: Date.now() + deadlineMs };
          send(client, bearer(this.tokens), options, (error, reply) =>
            error ? reject(error) : resolve(reply as Reply),
          );
        });
      } catch (error) {
        const unreachable = UNREACHABLE.includes((error as ServiceError).code);
        if (unreachable && this.control?.client === client) this.retireControl();
        if (!unreachable || attempt === 2) throw new PeerError(this.address, unreachable, error);
      }
    }
  }

  private controlClient(): CacheNodeClient {
    if (this.control && Date.now() - this.control.lastUsedAt > MAX_IDLE_MS) this.retireControl();
    this.control = { client: this.control?.client ?? dial(this.address), lastUsedAt: Date.now() };
    return this.control.client;
  }

  private retireControl(): void {
    const client = this.control?.client;
    this.control = undefined;
    setTimeout(() => client?.close(), ADMIN_DEADLINE_MS).unref();
  }
}
