import * as grpc from '@grpc/grpc-js';
import { HealthImplementation } from 'grpc-health-check';
import { KiB } from '../lib/bytes.ts';
import { Cancellation, Cancelled, type Signal } from '../lib/cancellation.ts';
import { CacheNode, SHARED_OPTIONS, type Tokens } from '../lib/fleet/grpc/contract.ts';
import { toAnswer } from '../lib/fleet/grpc/wire.ts';
import { BLOCKS_PER_STRIPE, MAX_BLOCK_BYTES, SMALL_OBJECT_BYTES } from '../lib/fleet/layout.ts';
import type { BlocksRequest, Peer } from '../lib/fleet/peer.ts';
import type { Log } from '../lib/telemetry/log.ts';
import { bearerMatches } from '../lib/tokens.ts';
import type { Answer } from '../proto/generated/s3cache/v1/Answer.ts';
import type { Answers } from '../proto/generated/s3cache/v1/Answers.ts';
import type { BlocksRequest__Output } from '../proto/generated/s3cache/v1/BlocksRequest.ts';
import type { CacheNodeHandlers } from '../proto/generated/s3cache/v1/CacheNode.ts';
import type { Question__Output } from '../proto/generated/s3cache/v1/Question.ts';
import type { Questions__Output } from '../proto/generated/s3cache/v1/Questions.ts';

type Exchange = grpc.ServerDuplexStream<Questions__Output, Answers>;

/** A batch is sent early once its bodies reach this, so that a message stays far below the receiver's limit. */
const BATCH_BYTES = 256 * KiB;
/** Frees the streams of front ends that vanished. A frozen Lambda is one of them, and reconnects when it wakes. */
const KEEPALIVE_MS = 120_000;
const MAX_HOTTEST = 1000;

const UNAUTHENTICATED = { code: grpc.status.UNAUTHENTICATED, details: 'FLEET_TOKEN is missing or wrong' };

/** Serves a node, and the standard health service, which needs no token and does not depend on the lease. */
export class GrpcServer {
  private readonly server = new grpc.Server({ ...SHARED_OPTIONS, 'grpc.keepalive_time_ms': KEEPALIVE_MS });
  private readonly health = new HealthImplementation({ '': 'NOT_SERVING' });
  private readonly tokens: Tokens;
  private readonly log: Log;
  private unanswered = 0;

  constructor(tokens: Tokens, log: Log) {
    this.tokens = tokens;
    this.log = log;
    this.health.addToServer(this.server);
  }

  /** Takes `host:port` or `unix:path`, and returns the port. It comes before `serve`, since a node's name may hold it. */
  bind(address: string): Promise<number> {
    return new Promise((resolve, reject) =>
      this.server.bindAsync(address, grpc.ServerCredentials.createInsecure(), (error, port) =>
        error ? reject(new Error(`Cannot listen on ${address}`, { cause: error })) : resolve(port),
      ),
    );
  }

  serve(node: Peer): void {
    const handlers: CacheNodeHandlers = {
      Exchange: (stream) =>
        this.admits(stream.metadata) ? this.exchange(node, stream) : void stream.emit('error', UNAUTHENTICATED),
      Change: this.unary(async (request) => ({ refusal: await node.change(request, 0) })),
      Ping: this.unary(() => node.ping(0)),
      Stats: this.unary(({ hottest }) => node.stats(Math.min(hottest, MAX_HOTTEST))),
      Inspect: this.unary((request) => node.inspect(request)),
    };
    this.server.addService(CacheNode.service, handlers);
    this.health.setStatus('', 'SERVING');
    this.health.setStatus('s3cache.v1.CacheNode', 'SERVING');
  }

  /** Streams never end by themselves, so this waits for the questions on them instead. */
  async close(graceMs: number): Promise<void> {
    this.health.setStatus('', 'NOT_SERVING');
    this.health.setStatus('s3cache.v1.CacheNode', 'NOT_SERVING');
    const deadline = Date.now() + graceMs;
    do await new Promise((resolve) => setTimeout(resolve, Math.min(graceMs, 50)));
    while (this.unanswered > 0 && Date.now() < deadline);
    this.server.forceShutdown();
  }

  private admits(metadata: grpc.Metadata): boolean {
    const tokens = this.tokens();
    return tokens.length === 0 || bearerMatches(String(metadata.get('authorization')[0] ?? ''), tokens);
  }

  private unary<Request, Reply>(answer: (request: Request) => Promise<Reply>): grpc.handleUnaryCall<Request, Reply> {
    return (call, done) => {
      if (!this.admits(call.metadata)) return done(UNAUTHENTICATED);
      answer(call.request).then(
        (reply) => done(null, reply),
        (error: unknown) => {
          this.log.error({ error }, 'A call failed');
          done({ code: grpc.status.INTERNAL, details: 'See the log of the node' });
        },
      );
    };
  }

  private exchange(node: Peer, stream: Exchange): void {
    let answers: Answer[] = [];
    let bytes = 0;
    const open = new Map<number, Cancellation>();
    let ended = false;
    const flush = (): void => {
      // While the front end takes no answers, we take no questions.
      if (answers.length > 0 && stream.writable && !stream.write({ answers })) stream.pause();
      answers = [];
      bytes = 0;
      if (ended && open.size === 0) stream.end();
    };
    const send = (answer: Answer): void => {
      this.unanswered--;
      open.delete(answer.id as number);
      bytes += (answer.blocks?.data ?? answer.found?.body ?? answer.storeError?.body)?.length ?? 0;
      // The hits of one batch are all ready by then. An immediate would make them wait for other streams' blocks.
      if (answers.push(answer) === 1) process.nextTick(flush);
      if (bytes >= BATCH_BYTES) flush();
    };
    stream.on('data', ({ questions, cancelled, tally }: Questions__Output) => {
      if (tally) node.tally(tally);
      else if (questions.length === 0) stream.write({});
      for (const id of cancelled) open.get(id)?.cancel();
      for (const question of questions) {
        this.unanswered++;
        const signal = new Cancellation();
        open.set(question.id, signal);
        answer(node, question, signal).then(send, (error: unknown) => {
          if (!(error instanceof Cancelled)) this.log.error({ error }, 'A question failed');
          // An answer that says nothing sends the reader to the store.
          send({ id: question.id });
        });
      }
    });
    stream.on('drain', () => stream.resume());
    stream.on('cancelled', () => {
      for (const signal of open.values()) signal.cancel();
    });
    stream.on('end', () => {
      ended = true;
      flush();
    });
  }
}

async function answer(
  node: Peer,
  { id, read, blocks, pin, forget }: Question__Output,
  signal: Signal,
): Promise<Answer> {
  if (read) return toAnswer(id, await node.read(read, signal));
  if (blocks) return { id, blocks: await node.blocks(checked(blocks), signal) };
  if (pin?.content && isBlockSize(pin.blockSize))
    return { id, pinned: { cached: await node.pin({ ...pin, content: pin.content }) } };
  if (forget) await node.forget(forget);
  return { id };
}

/** The numbers decide how much is allocated and how often a loop runs. */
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
