// What a planned change to a fleet costs. docs/scaling.md has the method.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { GiB, KiB, MiB } from '../lib/memory/bytes.ts';
import { type Fleet, startFleet } from './rig/fleet.ts';
import { check, inParallel, send } from './rig/requests.ts';
import { wrk } from './rig/wrk.ts';

const SMALL = { count: 3000, size: 16 * KiB };
const LARGE = { count: 30, size: 20 * MiB };
const READERS = 8;
const WINDOW_MS = 2000;

const folder = mkdtempSync(join(tmpdir(), 'bench-'));
process.on('exit', () => rmSync(folder, { recursive: true }));

async function oneByOne(fleet: Fleet, change: (old: number) => Promise<unknown>): Promise<void> {
  for (const old of [0, 1, 2]) await change(old).then(fleet.ready);
}

const restart = (fleet: Fleet): Promise<void> => oneByOne(fleet, (old) => fleet.stop(old).then(() => fleet.start(old)));

const CHANGES: Record<string, (fleet: Fleet) => Promise<unknown>> = {
  add: (fleet) => fleet.start(3),
  stop: (fleet) => fleet.stop(0),
  replace: (fleet) =>
    oneByOne(fleet, (old) =>
      fleet
        .start(old + 3)
        .then(fleet.ready)
        .then(() => fleet.stop(old)),
    ),
  restart,
  'restart-disks': restart,
  overlap: async (fleet) => {
    await Promise.all([3, 4, 5].map(fleet.start));
    await Promise.all([0, 1, 2].map(fleet.stop));
  },
};

/** Random reads of all objects, and writes of others, until it is stopped. */
function load(
  { url }: Fleet,
  paths: string[],
): () => Promise<Record<'worstHits' | 'slowestWriteMs' | 'failed', number>> {
  const reads: { at: number; isHit: boolean }[] = [];
  let [isOver, failed, slowestWriteMs] = [false, 0, 0];
  const sent = async (
    ...request: [string, Parameters<typeof send>[2]?]
  ): Promise<Awaited<ReturnType<typeof send>> | undefined> => {
    const answer = await send(url, ...request).catch(() => undefined);
    if (answer?.status !== 200) failed++;
    return answer;
  };
  const read = async (): Promise<void> => {
    while (!isOver) {
      const answer = await sent(paths[Math.floor(Math.random() * paths.length)] as string);
      reads.push({ at: performance.now(), isHit: answer?.cache === 'HIT' });
      await setTimeout(5);
    }
  };
  const write = async (): Promise<void> => {
    for (let i = 0; !isOver; i++) {
      const answer = await sent(`/data/written-${i % 100}`, { method: 'PUT', body: Buffer.alloc(KiB) });
      slowestWriteMs = Math.max(slowestWriteMs, Math.round(answer?.ms ?? 0));
      await setTimeout(10);
    }
  };
  const running = Promise.all([...Array.from({ length: READERS }, read), write(), write()]);
  return async () => {
    isOver = true;
    await running;
    const windows = reads
      .filter(({ at }, i) => i % 20 === 0 && at + WINDOW_MS <= (reads.at(-1)?.at ?? 0))
      .map((first) => reads.filter(({ at }) => at >= first.at && at < first.at + WINDOW_MS));
    const ratios = windows.map((window) => window.filter(({ isHit }) => isHit).length / window.length);
    return { worstHits: Math.min(...ratios), slowestWriteMs, failed };
  };
}

const percent = (share: number): string => `${(share * 100).toFixed(1)}%`;

async function warmFleet(
  large: number,
  disks?: string,
): Promise<{ fleet: Fleet; paths: string[]; readAll(): Promise<void> }> {
  const fleet = await startFleet(3, disks);
  const paths = [SMALL, { ...LARGE, count: large }].flatMap(({ count, size }) => fleet.makeObjects(count, size));
  const readAll = (): Promise<void> =>
    inParallel(paths.length, 16, async (i) =>
      check((await send(fleet.url, paths[i] as string)).status === 200, 'a 200'),
    );
  await fleet.ready();
  // The first reads find a front end that has not yet heard of the nodes.
  await send(fleet.url, paths[0] as string).then(() => setTimeout(600));
  await readAll();
  return { fleet, paths, readAll };
}

async function costOf(name: string): Promise<object> {
  const { fleet, paths, readAll } = await warmFleet(LARGE.count, name.endsWith('disks') ? folder : undefined);
  const stopLoad = load(fleet, paths);
  await setTimeout(WINDOW_MS);
  const before = { ...fleet.fetched };
  await CHANGES[name]?.(fleet);
  await fleet.ready();
  await readAll();
  const { worstHits, slowestWriteMs, failed } = await stopLoad();
  await fleet.close();
  return {
    change: name,
    'bytes again': percent(
      (fleet.fetched.bytes - before.bytes) / (SMALL.count * SMALL.size + LARGE.count * LARGE.size),
    ),
    'requests/objects': percent((fleet.fetched.requests - before.requests) / paths.length),
    'slowest write ms': slowestWriteMs,
    'worst 2 s of hits': percent(worstHits),
    failed,
  };
}

/** A node with about 2 GiB stops, once with no clients and once beside as many hits as the front end can take. */
async function speed(hasClients: boolean): Promise<object> {
  const { fleet, paths } = await warmFleet(300);
  const hits = async (): Promise<number> => (await wrk(fleet.url, paths.slice(0, 2000), 2)).perSecond;
  const usual = hasClients ? await hits().then(hits) : 0;
  const began = performance.now();
  const [seconds, beside] = await Promise.all([
    fleet.stop(0).then(() => (performance.now() - began) / 1000),
    hasClients ? hits() : 0,
  ]);
  const gibibytes = (await fleet.received()) / GiB;
  await fleet.close();
  const rate = { GiB: gibibytes.toFixed(2), seconds: seconds.toFixed(1), 'GiB/s': (gibibytes / seconds).toFixed(2) };
  return {
    ...rate,
    ...(hasClients && { 'hits/s before': Math.round(usual), 'share beside': percent(beside / usual) }),
  };
}

const names = process.argv.length > 2 ? process.argv.slice(2) : [...Object.keys(CHANGES), 'speed'];
const rows: object[] = [];
for (const name of names.filter((it) => it !== 'speed')) {
  check(name in CHANGES, `one of ${Object.keys(CHANGES).join(', ')} or speed`);
  rows.push(await costOf(name));
}
if (rows.length > 0) console.table(rows);
if (names.includes('speed')) console.table([await speed(false), await speed(true)]);
process.exit(0);
