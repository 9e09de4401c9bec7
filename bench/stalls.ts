// The longest that each kind of request keeps a node with a million small objects from turning its event loop.
// Name `memory` or `disk` to run only one.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { CacheNode } from '../cache-node/node.ts';
import { type Folder, folderOf } from '../cache-node/storage/disk/folder.ts';
import { paceCollector } from '../cli/servers/collector.ts';
import { Invalidator } from '../front-end/events/invalidator.ts';
import { type Clock, systemClock } from '../lib/async/clock.ts';
import { Confirmation } from '../lib/fleet/confirmation.ts';
import type { Scope } from '../lib/fleet/peer.ts';
import { Ring } from '../lib/fleet/ring.ts';
import { viewOfOne } from '../lib/fleet/view.ts';
import { MiB } from '../lib/memory/bytes.ts';
import type { Upstream, UpstreamResponse } from '../lib/s3/upstream/upstream.ts';
import { formatVariant } from '../lib/s3/variant.ts';
import { loadSettings } from '../lib/settings/settings.ts';
import { createLog } from '../lib/telemetry/log.ts';
import { Metrics } from '../lib/telemetry/metrics.ts';
import { stallsDuring } from './rig/stalls.ts';

const OBJECTS = Number(process.env.BENCH_OBJECTS ?? 1_000_000);
const LIMIT_MS = 50;
/** This is a front end's work, and nearly all of it is one `JSON.parse`. So it is reported, but not held to the limit. */
const TINY_RECORDS = 'An event of 4 MiB with 60,000 tiny records';
const READS_PER_TURN = 100;
const DAY_MS = 86_400_000;

const times = <T>(length: number, make: (i: number) => T): T[] => Array.from({ length }, (_, i) => make(i));
const nameOf = (i: number): string => `bench/${i % 10}/photos/${i}.jpg`;
/** A key of 1,000 bytes. It is copied, because a name from the network is one flat string too. */
const longName = (i: number): string => Buffer.from(`bench/${`${i}/`.padEnd(1000, 'a/')}`).toString();

/** Real time that can also jump ahead. */
class JumpingClock implements Clock {
  /** When background work last asked for its next slice. */
  slicedAt = 0;
  readonly date = systemClock.date;
  readonly inBackground = systemClock.inBackground;
  readonly soon = systemClock.soon;
  private skippedMs = 0;
  private readonly timers = new Set<{ at: number; run(): void }>();

  now(): number {
    return performance.now() + this.skippedMs;
  }

  after(ms: number, task: () => void): () => void {
    if (ms === 0) this.slicedAt = performance.now();
    const cancel = (): void => {
      clearTimeout(timeout);
      this.timers.delete(timer);
    };
    const run = (): void => {
      cancel();
      task();
    };
    const [timer, timeout] = [{ at: this.now() + ms, run }, globalThis.setTimeout(run, ms)];
    this.timers.add(timer);
    return cancel;
  }

  jump(ms: number): void {
    this.skippedMs += ms;
    for (const timer of [...this.timers]) if (this.timers.has(timer) && timer.at <= this.now()) timer.run();
  }
}

const upstream: Upstream = {
  async send({ key }): Promise<UpstreamResponse> {
    const bytes = Buffer.from(key ? '0123456789' : '<ListBucketResult></ListBucketResult>');
    async function* body(): AsyncGenerator<Buffer> {
      yield bytes;
    }
    const headers = { etag: '"1"', 'last-modified': new Date(1e12).toUTCString(), 'content-length': `${bytes.length}` };
    return { status: 200, headers, body: body(), discard(): void {} };
  },
};

/** Calls `onUse` whenever a file is read or written. */
function watched(folder: Folder, onUse: () => void): Folder {
  const open: Folder['open'] = async (stem, which) => {
    const file = await folder.open(stem, which);
    return {
      ...file,
      read: (position, length) => file.read(position, length).finally(onUse),
      write: (position, parts) => file.write(position, parts).finally(onUse),
    };
  };
  return { ...folder, open };
}

/** Returns whether every kind of request kept to the limit. */
async function run(directory: string | undefined): Promise<boolean> {
  const clock = new JumpingClock();
  const context = { clock, upstream, metrics: new Metrics(), log: createLog('silent') };
  const settings = loadSettings(
    {
      CACHE_MAX_SIZE_BYTES: '4GiB',
      CACHE_MAX_ENTRIES: String(OBJECTS + 10_000),
      CACHE_RULES: JSON.stringify([{ prefix: 'bench/', listSeconds: 3600 }]),
      ...(directory && { CACHE_DISK_DIR: directory, CACHE_DISK_SIZE_BYTES: '4GiB' }),
    },
    'node',
  );
  let busyAt = 0;
  const noteWork = (): void => {
    busyAt = performance.now();
  };
  const folder = directory ? watched(folderOf(directory, 0), noteWork) : undefined;
  let node = new CacheNode(settings, context, { folder });
  const view = viewOfOne(node, context);

  const inTurns = async (count: number, ask: (i: number) => Promise<unknown>): Promise<void> => {
    for (let from = 0; from < count; from += READS_PER_TURN) {
      await Promise.all(times(Math.min(READS_PER_TURN, count - from), (i) => ask(from + i)));
      await setImmediate();
    }
  };
  const plain = { versionId: '', wantsBody: true, range: '', wantsChecksums: false, refresh: false, knownStamp: '' };
  const read = (name: string, variant = ''): Promise<unknown> => node.read({ ...plain, name, variant });
  const list = (name: string): Promise<unknown> =>
    node.list({ name, query: '', headers: {}, refresh: false, cachedOnly: false });
  const confirm = (scope: Partial<Scope>, writeId = '', holdMs = 0): Promise<void> =>
    new Confirmation(view, context).confirm({ names: [], prefixes: [], ...scope }, writeId, holdMs);
  const write = (names: string[]): Promise<void> =>
    confirm({ names }, 'id', 15_000).then(() => confirm({ names }, 'id'));
  const purge = (name: string): Promise<unknown> =>
    Promise.all([node.inspect({ name, versionId: '', isPrefix: true }), confirm({ prefixes: [name] })]);
  const event = (records: unknown[]): (() => Promise<unknown>) => {
    const text = JSON.stringify({ Records: records });
    return () => new Invalidator(view, context).invalidate([text]);
  };
  const recordOf = (i: number): unknown => ({ s3: { bucket: { name: 'bench' }, object: { key: `gone/${i}` } } });
  const ring = new Ring(times(10, (i) => `node-${i}`));
  const longNames = times(1000, longName);

  const steps: Record<string, () => Promise<unknown>> = {
    'Filling the cache': () => node.start().then(() => inTurns(OBJECTS, (i) => read(nameOf(i)))),
    '100 `stats --hottest 999` at once': () => Promise.all(times(100, () => node.stats(999))),
    '2,000 purges of prefixes that hold nothing': async () => {
      const [before, purges] = [await node.stats(0), [] as Promise<unknown>[]];
      await inTurns(2000, async (i) => void purges.push(purge(`bench/none/${i}`)));
      await Promise.all(purges).then(settled);
      const after = await node.stats(0);
      if (after.objects < OBJECTS || after.disk?.entries !== before.disk?.entries) throw new Error('Objects were lost');
    },
    'A batch delete of 1,000 keys of 1,000 bytes, under a listing rule': () =>
      list('bench/').then(() => write(longNames)),
    '1,000 listings while 100,000 objects are held': async () => {
      for (let batch = 0; batch < 100; batch++)
        await confirm({ names: times(1000, (i) => `bench/held/${batch}/${i}`) }, 'id', 60_000);
      await inTurns(1000, (i) => list(`bench/listed/${i}`));
    },
    [TINY_RECORDS]: event(times(60_000, recordOf)),
    'An event of 4 MiB that is all junk': event(times((4 * MiB) / 16, () => 'not any JSON.')),
    '50,000 variants of one object, and a write to it': async () => {
      await inTurns(50_000, (i) => read(nameOf(0), formatVariant({ origin: `https://${i}.example` }, 'GET')));
      await write([nameOf(0)]);
    },
    'Misses that evict': () => inTurns(OBJECTS / 10, (i) => read(nameOf(OBJECTS + i))),
    'A change of the roster': async () =>
      node.move({ from: 1, sureUntil: 0, gained: (name) => ring.nodeFor(name) === 'node-0' }),
    'A purge of a tenth': () => purge('bench/1/'),
    'Shrinking by a fifth': async () => node.memory.resize(node.memory.sizeBytes * 0.8),
    'The expiry of all the rest': async () => clock.jump(2 * DAY_MS),
    ...(folder && {
      'A restart': async (): Promise<void> => {
        await node.close();
        node = new CacheNode(settings, context, { folder });
        await node.start();
      },
    }),
  };

  /** Waits for the sweeps and writes that a step has left behind. */
  async function settled(): Promise<void> {
    // Quiet is counted in polls, because on a busy machine one long turn may outlast any fixed time.
    for (let quiet = 0; quiet < 20; ) {
      const began = performance.now();
      await setTimeout(50);
      quiet = Math.max(busyAt, clock.slicedAt) >= began ? 0 : quiet + 1;
    }
  }

  let isWithinLimit = true;
  console.log(`\n${folder ? 'With' : 'Without'} a disk, in ms of CPU: the longest turn, less and with the collector`);
  for (const [title, step] of Object.entries(steps)) {
    const { lessCollectorMs, wholeMs } = await stallsDuring(() => step().then(settled));
    isWithinLimit &&= lessCollectorMs <= LIMIT_MS || title === TINY_RECORDS;
    const figures = [lessCollectorMs, wholeMs].map((ms) => ms.toFixed(0).padStart(5)).join('');
    console.log(`${title.padEnd(68)}${figures}   ${node.memory.objectCount} objects left`);
  }
  await node.close();
  return isWithinLimit;
}

paceCollector();
const root = mkdtempSync(join(tmpdir(), 'bench-'));
process.on('exit', () => rmSync(root, { recursive: true, force: true }));
const named = process.argv.slice(2);
for (const shape of named.length > 0 ? named : ['memory', 'disk']) {
  if (await run(shape === 'disk' ? root : undefined)) continue;
  console.error(`A turn took more than ${LIMIT_MS} ms.`);
  process.exitCode = 1;
}
