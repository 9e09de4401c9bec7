// `npm run check:traces`: holds the engine to the S3-FIFO rows of $TRACES_DIR/reference.tsv.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import { formatCount, formatTable } from '../cli/format.ts';
import { Replay } from '../cli/sim/replay.ts';
import { Trace } from '../cli/sim/trace/trace.ts';

/** How many points more than the reference the engine may miss: over all rows, and in any one of them. */
const MARGINS = { mean: 0, oneShard: 1, sixteenShards: 1, bytes: 1 };

type Reference = Record<'trace' | 'capacity_bytes' | 'policy' | 'miss_ratio' | 'byte_miss_ratio', string>;

const folder = process.env.TRACES_DIR;
if (!folder) {
  console.error('Set TRACES_DIR to a folder with reference.tsv and its traces. CONTRIBUTING.md has the format.');
  process.exit(2);
}
const table = parse<Reference>(readFileSync(join(folder, 'reference.tsv')), { delimiter: '\t', columns: true });
const references = table.filter(({ policy }) => policy === 'S3FIFO');
if (references.length === 0) throw new Error('reference.tsv has no S3FIFO rows.');

const missPoints = ({ hits, misses }: Replay): number => (100 * misses) / (hits + misses);
const signed = (points: number): string => `${points > 0 ? '+' : ''}${points.toFixed(2)}`;
const rows = [['Trace', 'Capacity', 'LRU misses', 'S3-FIFO', 'Engine', 'Difference', '16 shards', 'Bytes', '']];
let total = 0;

for (const reference of references) {
  const maxBytes = Number(reference.capacity_bytes);
  const limits = { maxBytes, maxEntries: Infinity, maxObjectBytes: Infinity, ttlMs: Infinity, shards: 1 };
  const one = new Replay('s3-fifo', limits);
  const sixteen = new Replay('s3-fifo', { ...limits, shards: 16 });
  const lru = new Replay('lru', limits);
  await new Trace([join(folder, `${reference.trace}.csv.gz`)], {}, console.error).accesses((access) => {
    for (const replay of [one, sixteen, lru]) replay.play(access);
  });

  const expected = 100 * Number(reference.miss_ratio);
  const oneShard = missPoints(one) - expected;
  const sixteenShards = missPoints(sixteen) - expected;
  const bytes = 100 * (one.missBytes / (one.hitBytes + one.missBytes) - Number(reference.byte_miss_ratio));
  const passed = oneShard <= MARGINS.oneShard && sixteenShards <= MARGINS.sixteenShards && bytes <= MARGINS.bytes;
  if (!passed) process.exitCode = 1;
  total += oneShard;
  rows.push([
    reference.trace,
    formatCount(maxBytes),
    ...[missPoints(lru), expected, missPoints(one)].map((points) => `${points.toFixed(2)}%`),
    ...[oneShard, sixteenShards, bytes].map(signed),
    passed ? 'ok' : 'FAILED',
  ]);
}
console.log(formatTable(rows, [0, 8]));
const mean = total / references.length;
const meanPassed = mean <= MARGINS.mean;
if (!meanPassed) process.exitCode = 1;
console.log(
  `\nDifferences are points of miss ratio above S3-FIFO's. Their mean is ${signed(mean)}: ${meanPassed ? 'ok' : 'FAILED'}.`,
);
