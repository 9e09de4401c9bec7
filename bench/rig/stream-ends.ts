// One end of an Exchange stream for bench/streams.ts: the server, or the client if it is given the server's port.
// Both sides get the same messages, window and garbage collector, so only the gRPC code differs.
import { randomBytes } from 'node:crypto';
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import { loadSync, type ServiceDefinition } from '@grpc/proto-loader';
import { paceCollector } from '../../cli/servers/collector.ts';
import type { ReadAnswer } from '../../lib/fleet/grpc/block-message.ts';
import { EXCHANGE, SERVICE } from '../../lib/fleet/grpc/contract.ts';
import { Channel, WINDOW_BYTES } from '../../lib/grpc/channel.ts';
import { AS_TYPED } from '../../lib/grpc/protobuf.ts';
import { Server } from '../../lib/grpc/server.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import type { Answers } from '../../proto/generated/s3cache/v1/Answers.ts';
import type { Question } from '../../proto/generated/s3cache/v1/Question.ts';
import type { Questions, Questions__Output } from '../../proto/generated/s3cache/v1/Questions.ts';

export type Side = 'ours' | 'grpc-js';
export type Load = 'blocks' | 'hits';
/** Without a load, it asks only for the CPU time. */
export type Order = { load?: Load; seconds?: number };
export type Report = { cpu: number; port?: number; answers?: number };

type Receive = (message: { answers: ReadAnswer[] }) => void;

interface Ends {
  /** Returns the port. */
  serve(): Promise<number>;
  /** Returns a function that sends. */
  connect(address: string, receive: Receive): (questions: Questions) => void;
}

const [BLOCK, BODY] = [randomBytes(MiB), randomBytes(4 * KiB)];
const content = { etag: '"9e107d9d372bb6826bd81d3542a419d6"', size: 64 * MiB, lastModified: new Date().toUTCString() };
const head = { stamp: 'stamp', content, headers: { 'content-type': 'application/octet-stream' }, blockSize: MiB };
const name = 'bucket/folder/object';

/** A front end sends the hits of one event-loop turn as one message, and a block travels alone. */
const LOADS: Record<Load, { question: Question; batch: number; bytes: number }> = {
  blocks: { question: { blocks: { action: 'send', name, content, blockSize: MiB, end: MiB } }, batch: 1, bytes: MiB },
  hits: { question: { read: { name, wantsBody: true } }, batch: 8, bytes: BODY.length },
};
const MESSAGES_IN_FLIGHT = 4;

function answer({ questions }: Questions__Output): Answers {
  return {
    answers: questions.map(({ id, blocks }) =>
      blocks ? { id, blocks: { status: 'ok', data: BLOCK } } : { id, found: { head, body: BODY } },
    ),
  };
}

function fail(error: unknown): never {
  throw error;
}

const service = loadSync('proto/cache.proto', AS_TYPED)[SERVICE] as ServiceDefinition;
const OPTIONS = { 'grpc-node.flow_control_window': WINDOW_BYTES, 'grpc.enable_channelz': 0 };

const ENDS: Record<Side, Ends> = {
  ours: {
    serve(): Promise<number> {
      const server = new Server();
      server.add(EXCHANGE, ({ send }) => ({ receive: (questions): void => send(answer(questions)) }));
      return server.listen({ host: '127.0.0.1', port: 0 });
    },
    connect: (address, receive) => new Channel(address).open(EXCHANGE, undefined, { receive, ended: fail }).send,
  },
  'grpc-js': {
    serve(): Promise<number> {
      const server = new grpc.Server(OPTIONS);
      server.addService(service, {
        Exchange: (stream: grpc.ServerDuplexStream<Questions__Output, Answers>) =>
          stream.on('data', (questions) => stream.write(answer(questions))),
      });
      return promisify(server.bindAsync).call(server, '127.0.0.1:0', grpc.ServerCredentials.createInsecure());
    },
    connect(address, receive): (questions: Questions) => void {
      const options = { ...OPTIONS, 'grpc.enable_http_proxy': 0, 'grpc.enable_retries': 0 };
      const client = new grpc.Client(address, grpc.credentials.createInsecure(), options);
      const { path, requestSerialize, responseDeserialize } = service.Exchange as ServiceDefinition[string];
      const stream = client.makeBidiStreamRequest(path, requestSerialize, responseDeserialize).on('data', receive);
      return (questions) => void stream.write(questions);
    },
  },
};

const [side, port] = process.argv.slice(2) as [Side, string?];
let onAnswers: Receive | undefined;
const send = port ? ENDS[side].connect(`127.0.0.1:${port}`, (message) => onAnswers?.(message)) : undefined;

/** Resolves to the number of answers. */
function drive({ question, batch, bytes }: (typeof LOADS)[Load], seconds: number): Promise<number> {
  const message = { questions: Array.from({ length: batch }, (_, id) => ({ id, ...question })) };
  const until = performance.now() + 1000 * seconds;
  let [count, inFlight] = [0, MESSAGES_IN_FLIGHT];
  return new Promise((resolve) => {
    onAnswers = ({ answers }): void => {
      if (answers.some(({ blocks, found }) => (blocks?.data ?? found?.body)?.length !== bytes))
        throw new Error('An answer has the wrong length');
      count += answers.length;
      if (performance.now() < until) send?.(message);
      else if (--inFlight === 0) resolve(count);
    };
    for (let sent = 0; sent < MESSAGES_IN_FLIGHT; sent++) send?.(message);
  });
}

function report(more: Omit<Report, 'cpu'>): void {
  const { user, system } = process.cpuUsage();
  process.send?.({ cpu: user + system, ...more });
}

paceCollector();
process.on('disconnect', () => process.exit(0));
process.on('message', async ({ load, seconds = 0 }: Order) =>
  report(load ? { answers: await drive(LOADS[load], seconds) } : {}),
);
report(port ? {} : { port: await ENDS[side].serve() });
