import { Cancellation, Cancelled, type Signal } from '../lib/async/cancellation.ts';
import { sleep } from '../lib/async/clock.ts';
import { BLOCKS_PER_STRIPE, MAX_BLOCK_BYTES, SMALL_OBJECT_BYTES } from '../lib/blocks/layout.ts';
import { travelsAlone } from '../lib/fleet/grpc/block-message.ts';
import { CHANGE, EXCHANGE, INSPECT, PING, SERVICE, STATS, type Tokens } from '../lib/fleet/grpc/contract.ts';
import { toAnswer, toOffer } from '../lib/fleet/grpc/wire.ts';
import type { BlocksRequest, Borrow, Peer } from '../lib/fleet/peer.ts';
import type { Epoch } from '../lib/fleet/roster.ts';
import { Shares } from '../lib/fleet/shares.ts';
import { GrpcError, STATUS } from '../lib/grpc/framing.ts';
import { addHealth } from '../lib/grpc/health.ts';
import { type Handler, type Receiver, type Server, type ServerCall, unary } from '../lib/grpc/server.ts';
import { joined, KiB } from '../lib/memory/bytes.ts';
import { bearerMatches } from '../lib/net/tokens.ts';
import type { Instruments } from '../lib/telemetry/instruments.ts';
import type { Answer } from '../proto/generated/s3cache/v1/Answer.ts';
import type { Answers } from '../proto/generated/s3cache/v1/Answers.ts';
import type { BlocksRequest__Output } from '../proto/generated/s3cache/v1/BlocksRequest.ts';
import type { Question__Output } from '../proto/generated/s3cache/v1/Question.ts';
import type { Questions__Output } from '../proto/generated/s3cache/v1/Questions.ts';
import { Holder } from './grants.ts';
import type { CacheNode } from './node.ts';

/** A batch is sent early once its bodies reach this, so that a message stays far below the receiver's limit. */
const BATCH_BYTES = 256 * KiB;
const MAX_HOTTEST = 1000;
/** How long a node that stops waits for its clients to hang up. A frozen Lambda never does. */
const GOAWAY_PATIENCE_MS = 1000;

/** What a node needs of a gRPC server. */
export type Port = Pick<Server, 'add' | 'listen' | 'stop'>;

/** What a node keeps on behalf of its streams. */
type Bookkeeping = Pick<CacheNode, 'accounts' | 'grants' | 'noteCopyReads'>;

/** Serves a node, and the standard health service, which needs no token and does not depend on the lease. */
export class GrpcServer {
  private readonly setHealth: (isServing: boolean) => void;
  private readonly streams = new Set<ServerCall<Answers>>();
  private unanswered = 0;

  constructor(
    private readonly server: Port,
    private readonly tokens: Tokens,
    private readonly context: Instruments,
  ) {
    this.setHealth = addHealth(server, SERVICE);
  }

  serve(node: Peer, bookkeeping?: Bookkeeping): void {
    const { server } = this;
    server.add(
      EXCHANGE,
      this.guarded((call) => this.exchange(node, bookkeeping, call)),
    );
    server.add(
      CHANGE,
      this.unary((request) => node.change(request, 0)),
    );
    server.add(
      PING,
      this.unary(() => node.ping(0)),
    );
    server.add(
      STATS,
      this.unary(({ hottest }) => node.stats(Math.min(hottest, MAX_HOTTEST))),
    );
    server.add(
      INSPECT,
      this.unary((request) => node.inspect(request)),
    );
    this.setHealth(true);
  }

  /** Tells front ends of a new roster, so that none has to find out from a refusal or from a node that has gone. */
  announce(epoch: Epoch): void {
    for (const stream of this.streams) stream.send({ epoch });
  }

  /** Streams never end by themselves, so this waits up to `graceMs` for their open questions to be answered. */
  async close(graceMs: number): Promise<void> {
    this.setHealth(false);
    const { clock } = this.context;
    const deadline = clock.now() + graceMs;
    do await sleep(clock, Math.min(graceMs, 50));
    while (this.unanswered > 0 && clock.now() < deadline);
    await this.server.stop(Math.min(graceMs, GOAWAY_PATIENCE_MS));
  }

  private guarded<Request, Reply>(handler: Handler<Request, Reply>): Handler<Request, Reply> {
    return (call) => {
      const tokens = this.tokens();
      if (tokens.length === 0 || bearerMatches(call.headers.authorization ?? '', tokens)) return handler(call);
      this.context.metrics.vitals.count('caller.refused');
      throw new GrpcError(STATUS.unauthenticated, 'FLEET_TOKEN is missing or wrong');
    };
  }

  private unary<Request, Reply>(answer: (request: Request) => Promise<Reply>): Handler<Request, Reply> {
    const failed = (error: unknown): never => {
      this.context.log.error({ error }, 'A call failed');
      throw new GrpcError(STATUS.internal, 'See the log of the node');
    };
    return this.guarded(unary((request: Request) => answer(request).catch(failed)));
  }

  private exchange(
    node: Peer,
    bookkeeping: Bookkeeping | undefined,
    call: ServerCall<Answers>,
  ): Receiver<Questions__Output> {
    const { accounts, grants } = bookkeeping ?? {};
    const holder = new Holder((recall) => call.send({ recall }));
    let answers: Answer[] = [];
    let bytes = 0;
    /** What ends the loans of the blocks in `answers`. */
    const loans: (() => void)[] = [];
    const open = new Map<number, Cancellation>();
    let isDrained = false;
    let told = Shares.NONE;
    this.streams.add(call);
    const flush = (): void => {
      const borrowed = loans.splice(0);
      const sent = (): void => {
        for (const done of borrowed) done();
      };
      if (answers.length > 0) call.send({ answers }, borrowed.length > 0 ? sent : undefined);
      answers = [];
      bytes = 0;
      if (isDrained && open.size === 0) call.end();
    };
    const send = (answer: Answer, loan?: () => void): void => {
      if (travelsAlone(answer)) flush();
      if (loan) loans.push(loan);
      this.unanswered--;
      open.delete(answer.id as number);
      bytes +=
        (answer.blocks?.data ?? answer.found?.body ?? answer.listing?.body ?? answer.storeError?.body)?.length ?? 0;
      // All hits of one batch are ready by the next tick. setImmediate would make them wait for other streams' blocks.
      if (answers.push(answer) === 1) process.nextTick(flush);
      if (bytes >= BATCH_BYTES || travelsAlone(answer)) flush();
    };
    const ask = (question: Question__Output): void => {
      const signal = new Cancellation();
      let loan: (() => void) | undefined;
      open.set(question.id, signal);
      const borrow: Borrow = (done) => {
        loan = done;
      };
      answer(node, question, signal, borrow).then(
        (answered) => send(answered, loan),
        (error: unknown) => {
          if (!(error instanceof Cancelled)) this.context.log.error({ error }, 'A request from a front end failed');
          // An empty answer makes the front end read from the store.
          send({ id: question.id }, loan);
        },
      );
    };
    return {
      receive: ({ questions, cancelled, tally, usage, recalled, copyReads }): void => {
        if (accounts && accounts.shares !== told) {
          told = accounts.shares;
          call.send({ shares: { rules: [...told.rules] } });
        }
        if (usage) accounts?.merge(usage);
        if (tally) node.tally(tally);
        else if (questions.length === 0 && !usage && recalled === undefined) call.send({});
        if (recalled !== undefined) grants?.answered(holder, recalled);
        if (copyReads.length > 0) bookkeeping?.noteCopyReads(copyReads);
        for (const id of cancelled) open.get(id)?.cancel();
        for (const question of questions) {
          this.unanswered++;
          if (question.renew && grants) {
            send({ id: question.id, termMs: grants.renew(holder) });
            continue;
          }
          ask(question);
        }
      },
      drained(): void {
        isDrained = true;
        flush();
      },
      closed: (): void => {
        this.streams.delete(call);
        grants?.remove(holder);
        for (const signal of open.values()) signal.cancel();
      },
    };
  }
}

async function answer(
  node: Peer,
  {
    id,
    readVariant,
    read = readVariant,
    blocks,
    list,
    pin,
    forget,
    settle,
    guess,
    allClear,
    offer,
    claim,
  }: Question__Output,
  signal: Signal,
  borrow: Borrow,
): Promise<Answer> {
  if (read) return toAnswer(id, await node.read(read, signal));
  if (list) return toAnswer(id, await node.list(list, signal));
  if (blocks) {
    const reply = await node.blocks(checked(blocks), signal, borrow);
    return { id, blocks: { ...reply, data: joined(reply.data) } };
  }
  if (pin?.content && isBlockSize(pin.blockSize))
    return { id, pinned: await node.pin({ ...pin, content: pin.content }) };
  if (guess) {
    const { name, start, end } = guess;
    const of = guess.of ? checked({ ...guess.of, name, start, end, action: 'prepare' }) : undefined;
    return { id, guessed: await node.guess({ ...guess, of }) };
  }
  if (allClear) return { id, allClear: (await node.allClear(allClear)) ?? null };
  if (offer) return { id, receipt: (await node.offer(toOffer(offer))) ?? null };
  if (claim) return { id, claimed: (await node.claim(claim.key)) ?? null } as Answer;
  if (forget) await node.forget(forget);
  if (settle?.content) await node.settle({ ...settle, content: settle.content });
  return { id };
}

/** Validates a request, because its numbers decide how much is allocated and how often a loop runs. */
function checked(request: BlocksRequest__Output): BlocksRequest {
  const { content, start, end, blockSize, action } = request;
  const unit = blockSize * (action === 'send' ? 1 : BLOCKS_PER_STRIPE);
  const sane = isBlockSize(blockSize) && start < end;
  if (!content || !sane || end > content.size || Math.floor(start / unit) !== Math.floor((end - 1) / unit)) {
    throw new Error('The request for blocks is malformed');
  }
  return { ...request, content };
}

function isBlockSize(bytes: number): boolean {
  return bytes >= SMALL_OBJECT_BYTES && bytes <= MAX_BLOCK_BYTES;
}
