// Our read streams beside grpc-js, on the same contract. Each side has a server and a client in processes of their own,
// and the sides take turns, so that their ratio holds on a machine whose speed varies. Usage: streams.ts [SECONDS]
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { measure, noise } from './rig/rounds.ts';
import type { Load, Order, Report, Side } from './rig/stream-ends.ts';

const SECONDS = Number(process.argv[2] ?? 2);
const LOADS: Record<Load, string> = { blocks: 'Blocks of 1 MiB', hits: 'Hits of 4 KiB' };

interface Pair {
  server: ChildProcess;
  client: ChildProcess;
}

async function ask(child: ChildProcess, order?: Order): Promise<Report> {
  if (order) child.send(order);
  return (await once(child, 'message'))[0];
}

/** The children end when this process disconnects from them. */
async function startPair(side: Side): Promise<Pair> {
  const start = (...args: string[]): ChildProcess =>
    fork('bench/rig/stream-ends.ts', [side, ...args]).on('exit', (status) => status && process.exit(status));
  const server = start();
  const client = start(String((await ask(server)).port));
  await ask(client);
  return { server, client };
}

/** Answers a second, and the microseconds of CPU that both processes spend on each. */
async function run({ server, client }: Pair, load: Load): Promise<{ rate: number; cpu: number }> {
  const cpuSoFar = async (): Promise<number> => (await ask(server, {})).cpu + (await ask(client, {})).cpu;
  const [before, began] = [await cpuSoFar(), performance.now()];
  const { answers = 0 } = await ask(client, { load, seconds: SECONDS });
  return { rate: (1000 * answers) / (performance.now() - began), cpu: ((await cpuSoFar()) - before) / answers };
}

const pairs = await Promise.all([startPair('ours'), startPair('grpc-js')]);
for (const [load, label] of Object.entries(LOADS) as [Load, string][]) {
  for (const pair of pairs) await run(pair, load);
  const figures = await measure(async () => {
    const [ours, theirs] = [await run(pairs[0], load), await run(pairs[1], load)];
    const ratios = { faster: ours.rate / theirs.rate, cheaper: theirs.cpu / ours.cpu };
    return { ourRate: ours.rate, ourCpu: ours.cpu, theirRate: theirs.rate, theirCpu: theirs.cpu, ...ratios };
  });
  const { ourRate, ourCpu, theirRate, theirCpu, faster, cheaper } = figures;
  console.log(`${label} ${noise(figures)}`);
  console.log(`  ours     ${ourRate.toFixed(0)} a second, ${ourCpu.toFixed(1)} µs of CPU each`);
  console.log(`  grpc-js  ${theirRate.toFixed(0)} a second, ${theirCpu.toFixed(1)} µs of CPU each`);
  console.log(`  Ours is ${faster.toFixed(2)} times as fast, and grpc-js takes ${cheaper.toFixed(2)} times the CPU.`);
}
for (const { server, client } of pairs) {
  client.disconnect();
  await once(client, 'exit');
  server.disconnect();
}
