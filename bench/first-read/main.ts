// What a first run costs or gains before a distant store, as a multiple of going direct.
import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { parseArgs } from 'node:util';
import { type Server, using } from '../rig/processes.ts';
import { check } from '../rig/requests.ts';
import { openConnections, purge, SHAPES, startWarmCache } from './caches.ts';
import type { Place } from './clients.ts';
import { startDistantStore } from './distant-store.ts';
import { ROWS, type Row } from './rows.ts';
import { HEADING, lineOf, type Round, type Run } from './table.ts';
import { traced } from './trace.ts';

const { values: options } = parseArgs({
  options: {
    rows: { type: 'string' },
    shapes: { type: 'string' },
    rounds: { type: 'string', default: process.env.BENCH_ROUNDS ?? '3' },
    trace: { type: 'boolean', default: false },
  },
});

/** A name also stands for those that begin with it and a hyphen, and `all` for every one. */
function chosen<T>(names: string, known: Record<string, T>): [string, T][] {
  return names.split(',').flatMap((name) => {
    const found = Object.entries(known).filter(([each]) => name === 'all' || `${each}-`.startsWith(`${name}-`));
    check(found.length > 0, `one of ${Object.keys(known).join(', ')}, not ${name}`);
    return found;
  });
}

const rows = options.rows ? chosen(options.rows, ROWS) : Object.entries(ROWS).filter(([, { target }]) => target);
const shapes = chosen(options.shapes ?? 'all', SHAPES);
const roundCount = Number(options.rounds);
check(Number.isInteger(roundCount) && roundCount > 0, 'a whole number of rounds');

execFileSync('test/rig/install', [...new Set(rows.flatMap(([, { needs }]) => needs ?? []))], { stdio: 'inherit' });
const store = await startDistantStore();

async function run(title: string, { client }: Row, place: Place): Promise<Run> {
  const before = await store.traffic();
  const outcome = await (options.trace ? traced(title, client, place) : client(place));
  const after = await store.traffic();
  return { ...outcome, bytes: after.bytes - before.bytes, objectReads: after.objectReads - before.objectReads };
}

async function round(title: string, row: Row, cache: Server, direct: Run): Promise<Round> {
  const place = { url: cache.url, bucket: `bench-${randomUUID()}` };
  await openConnections(cache);
  const first = await run(`${title}, first run`, row, place);
  const second = row.onlyWrites ? undefined : await run(`${title}, second run`, row, place);
  for (const { result } of [first, second ?? first]) check(result === direct.result, `the direct result from ${title}`);
  await purge(cache, place.bucket);
  return { direct, first, second };
}

console.log(HEADING);
for (const [rowName, row] of rows) {
  /** The shapes share these. */
  const directRuns: Run[] = [];
  for (const [shapeName, shape] of shapes) {
    const hasTarget = !shape.isLambda || row.target?.lambdaToo;
    if (!hasTarget && !options.shapes) continue;
    // Each line has a cache of its own, so that what a cache learns from one client does not help or hurt the next.
    const line = await using(startWarmCache(store.url, shape), async (cache) => {
      const rounds: Round[] = [];
      for (let i = 0; i < roundCount; i++) {
        const direct = directRuns[i] ?? (await run(`${rowName}, direct`, row, { url: store.url, bucket: 'direct' }));
        directRuns[i] = direct;
        rounds.push(await round(`${rowName}, ${shapeName}`, row, cache, direct));
      }
      return lineOf(rowName, hasTarget ? row : { ...row, target: undefined }, shapeName, shape, rounds);
    });
    console.log(line);
  }
}
process.exit();
