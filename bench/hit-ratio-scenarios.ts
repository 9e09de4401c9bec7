// `npm run sim:all`: the simulator's standard scenarios as one table. Further arguments apply to all of them.
import { Command } from 'commander';
import { formatCount, formatPercent, formatTable } from '../cli/format.ts';
import { addSimFlags, type SimFlags } from '../cli/sim/flags.ts';
import { runSynthetic } from '../cli/sim/synthetic-run.ts';

const SCENARIOS = {
  'No cache': '--no-cache',
  Defaults: '',
  'Skewed popularity': '--zipf-exponent 1.5',
  Scan: '--pattern scan',
  'One-hit wonders': '--one-hit-wonder-ratio 0.3',
  'Tiny cache': '--cache-max-entries 100 --cache-max-size 1000000',
  'Large objects': '--min-object-size 50000 --max-object-size 200000',
  Uniform: '--pattern uniform',
  'Slow S3': '--latency-ms 50 --throughput-bytes-per-sec 10000000 --num-requests 10000',
};

const rows = [
  ['Scenario', 'Hits', 'Bytes', 'Errors', 'Requests/s', 'p50 ms', 'p99 ms', 'Mean ms', 'Keys', 'Estimated'],
];
for (const [name, flags] of Object.entries(SCENARIOS)) {
  console.error(`s3-cache sim ${flags}`);
  const args = [...flags.split(' ').filter(Boolean), ...process.argv.slice(2)];
  const report = await runSynthetic(addSimFlags(new Command()).parse(args, { from: 'user' }).opts<SimFlags>());
  const { p50, p99, mean } = report.latencyMs;
  rows.push([
    name,
    ...[report.hitRatio, report.byteHitRatio].map(formatPercent),
    ...[report.errors, report.requestsPerSecond ?? Infinity].map(formatCount),
    ...[p50, p99, mean].map((ms) => ms.toFixed(2)),
    ...[report.uniqueKeys ?? Number.NaN, report.estimatedUniqueKeys].map(formatCount),
  ]);
  if (report.errors > 0) process.exitCode = 1;
}
console.log(`\n${formatTable(rows, [0])}\n\nTimes are simulated: they count the wait for S3, and a hit takes none.`);
