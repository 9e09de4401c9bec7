import type { Question } from '../../../proto/generated/s3cache/v1/Question.ts';
import { Cancelled, type Signal } from '../../async/cancellation.ts';
import { headKey, SMALL_OBJECT_BYTES } from '../../blocks/layout.ts';
import { type GrpcError, type Method, STATUS } from '../../grpc/framing.ts';
import { sameTokens } from '../../net/tokens.ts';
import { lengthOf } from '../../s3/range.ts';
import type { Instruments } from '../../telemetry/instruments.ts';
import { type Log, seldom } from '../../telemetry/log.ts';
import type * as peer from '../peer.ts';
import { PeerError } from '../peer.ts';
import type { Epoch } from '../roster.ts';
import { Shares } from '../shares.ts';
import type { Reader } from '../usage.ts';
import type { ReadAnswer } from './block-message.ts';
import { CHANGE, INSPECT, PING, STATS, type Tokens } from './contract.ts';
import { type Connection, type Heard, Lane, Overdue } from './lane.ts';
import { toBlocksReply, toHead, toListReply, toOffer, toReadReply, toRefusal } from './wire.ts';

/** After a Lambda freeze a dead connection can still look ready, so one that was idle this long is replaced. */
const MAX_IDLE_MS = 30_000;
const RECOVERY_PING_MS = 250;
const ADMIN_DEADLINE_MS = 3000;
/** A connection that is no longer wanted stays open this long, for the calls that are still on it. */
const RETIREMENT_MS = 10_000;
const IDLE_POLL_MS = 100;
const UNREACHABLE: readonly number[] = [STATUS.unavailable, STATUS.deadlineExceeded, STATUS.cancelled];

/** What it takes to reach nodes. */
export interface Dialler extends Pick<Instruments, 'clock' | 'log'> {
  tokens: Tokens;
  connect(address: string): Connection;
}

/** A node over gRPC. Large bodies have a connection of their own, so that no hit and no write waits behind them. */
export class GrpcPeer implements peer.Peer {
  private lanes: { small?: Lane; bulk?: Lane } = {};
  private control: { channel: Connection; lastUsedAt: number } | undefined;
  /** Set from the first failed read until a ping gets through. Meanwhile reads fail at once. */
  private outage: PeerError | undefined;
  private retired = false;
  /** The tokens with which the present connections were made. */
  private tokens: readonly string[] = [];
  private readonly warn: Log['warn'];

  constructor(
    private readonly address: string,
    private readonly dialler: Dialler,
    private readonly onEpoch: (epoch: Epoch) => void = () => {},
    private readonly heard: Heard = { shares: Shares.NONE },
  ) {
    this.warn = seldom(dialler.log, dialler.clock);
  }

  read(read: peer.ReadRequest, signal?: Signal): Promise<peer.ReadReply> {
    const question = read.variant ? { readVariant: read } : { read };
    if (!read.wantsGrant || this.outage) return this.ask('small', question, toReadReply, signal);
    const lane = this.lane('small');
    const toGrant = lane.grants.expect(headKey(read));
    const withGrant = (answer: ReadAnswer): peer.ReadReply => {
      const reply = toReadReply(answer);
      if (reply.kind === 'found' && reply.grant) reply.granted = toGrant(reply.grant);
      return reply;
    };
    return lane.ask(question, signal).then(withGrant, this.failed);
  }

  blocks(blocks: peer.BlocksRequest, signal?: Signal): Promise<peer.BlocksReply> {
    const bulky = blocks.action === 'send' && lengthOf(blocks) > SMALL_OBJECT_BYTES;
    return this.ask(bulky ? 'bulk' : 'small', { blocks }, toBlocksReply, signal);
  }

  list(list: peer.ListRequest, signal?: Signal): Promise<peer.ListReply> {
    return this.ask('bulk', { list }, toListReply, signal);
  }

  pin(pin: peer.PinRequest): Promise<peer.PinReply | undefined> {
    return this.ask('small', { pin }, ({ pinned }) => pinned ?? undefined);
  }

  forget(forget: peer.ForgetRequest): Promise<void> {
    return this.ask('small', { forget }, () => {});
  }

  guess(guess: peer.GuessRequest): Promise<peer.GuessOutcome> {
    return this.ask('small', { guess }, ({ guessed }) => guessed ?? 'declined');
  }

  settle(settle: peer.NamedContent): Promise<void> {
    return this.ask('small', { settle }, () => {});
  }

  allClear(allClear: peer.AllClearRequest): Promise<peer.AllClear | undefined> {
    return this.ask('small', { allClear }, (answer) => answer.allClear ?? undefined);
  }

  offer(offer: peer.Offer): Promise<peer.Receipt | undefined> {
    return this.ask('bulk', { offer } as Question, ({ receipt }) => receipt ?? undefined);
  }

  claim(key: string): Promise<peer.Offer | undefined> {
    return this.ask('small', { claim: { key } }, ({ claimed }) => (claimed ? toOffer(claimed) : undefined));
  }

  tally(tally: peer.Tally, reader?: Reader): void {
    if (!this.outage) this.lane('small').tally(tally, reader);
  }

  async change(request: peer.ChangeRequest, deadlineMs: number): Promise<peer.ChangeReply> {
    const { refusal, listed } = await this.call(CHANGE, request, deadlineMs);
    return { refusal: refusal ? toRefusal(refusal) : undefined, listed };
  }

  ping(deadlineMs: number): Promise<peer.PingReply> {
    return this.call(PING, {}, deadlineMs);
  }

  async stats(hottest: number): Promise<peer.NodeStats> {
    await this.lanes.small?.reportAll();
    return this.call(STATS, { hottest }, ADMIN_DEADLINE_MS);
  }

  async inspect(request: peer.InspectRequest): Promise<peer.Inspection> {
    await this.lanes.small?.reportAll();
    const { entry, ...rest } = await this.call(INSPECT, request, ADMIN_DEADLINE_MS);
    const head = toHead(entry?.head ?? null);
    return { entry: entry && head ? { ...entry, head } : undefined, ...rest };
  }

  /** Resolves once the tally is on its way. */
  flush(): Promise<void> {
    return new Promise((resolve) => (this.lanes.small ? this.lanes.small.flushAll(resolve) : resolve()));
  }

  retire(): void {
    this.retired = true;
    this.dialler.clock.inBackground(RETIREMENT_MS, () => this.close());
  }

  close(): void {
    this.retired = true;
    this.outage = new PeerError(this.address, false, 'The connection was closed');
    for (const lane of Object.values(this.lanes)) lane.close(new Error('The connection was closed'));
    this.control?.channel.close();
    this.control = undefined;
  }

  private ask<Reply>(
    kind: 'small' | 'bulk',
    question: Question,
    toReply: (answer: ReadAnswer) => Reply,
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
    const { clock } = this.dialler;
    this.followTokens();
    const lane = this.lanes[kind];
    if (lane?.idle && clock.date() - lane.lastHeardAt > MAX_IDLE_MS) lane.close(new Error('The stream was idle'));
    return lane && !lane.ended ? lane : this.openLane(kind);
  }

  private openLane(kind: 'small' | 'bulk'): Lane {
    const lane = new Lane(this.dialler.connect(this.address), this.tokens[0], this.dialler.clock);
    lane.heard = this.heard;
    lane.onEpoch = (epoch): void => {
      this.followTokens();
      if (this.lanes[kind] === lane) this.onEpoch(epoch);
    };
    this.lanes[kind] = lane;
    return lane;
  }

  /** A connection must not outlive its token. So after any change, the connections only finish what they have begun. */
  private followTokens(): void {
    const tokens = this.dialler.tokens();
    if (sameTokens(tokens, this.tokens)) return;
    this.tokens = tokens;
    for (const lane of Object.values(this.lanes)) this.closeWhenIdle(lane);
    this.lanes = {};
    if (this.control) this.retireControl();
  }

  private closeWhenIdle(lane: Lane): void {
    if (lane.idle || lane.ended) lane.close(new Error('The token has changed'));
    else this.dialler.clock.inBackground(IDLE_POLL_MS, () => this.closeWhenIdle(lane));
  }

  private beginOutage(cause: unknown): PeerError {
    const { clock, log } = this.dialler;
    // `unreachable` is false: one failed stream is not enough evidence to remove a node from the fleet.
    this.outage = new PeerError(this.address, false, cause);
    if (!this.retired)
      log.warn({ node: this.address, error: cause }, 'A node does not answer; its reads go to the store');
    const tryAgain = (): void => {
      if (this.retired) return;
      this.ping(ADMIN_DEADLINE_MS / 3).then(
        () => {
          if (this.retired) return;
          this.outage = undefined;
          log.info({ node: this.address }, 'A node answers again');
        },
        () => clock.inBackground(RECOVERY_PING_MS, tryAgain),
      );
    };
    tryAgain();
    return this.outage;
  }

  private async call<Request, Reply>(
    method: Method<Request, unknown, never, Reply>,
    request: Request,
    deadlineMs: number,
  ): Promise<Reply> {
    for (let attempt = 1; ; attempt++) {
      const channel = this.controlChannel();
      try {
        return await channel.call(method, this.tokens[0], request, deadlineMs);
      } catch (error) {
        const { code } = error as GrpcError;
        if (code === STATUS.unauthenticated) this.warn({ node: this.address, error }, 'A node cannot be used');
        const unreachable = UNREACHABLE.includes(code);
        if (unreachable && this.control?.channel === channel) this.retireControl();
        if (!unreachable || attempt === 2) throw new PeerError(this.address, unreachable, error);
      }
    }
  }

  private controlChannel(): Connection {
    const { clock, connect } = this.dialler;
    this.followTokens();
    if (this.control && clock.date() - this.control.lastUsedAt > MAX_IDLE_MS) this.retireControl();
    this.control = { channel: this.control?.channel ?? connect(this.address), lastUsedAt: clock.date() };
    return this.control.channel;
  }

  private retireControl(): void {
    const channel = this.control?.channel;
    this.control = undefined;
    this.dialler.clock.inBackground(ADMIN_DEADLINE_MS, () => channel?.close());
  }
}
