// tsx test/consistency/run.ts --seeds 200 [--from 1] [--jobs 2]   runs many seeds
// tsx test/consistency/run.ts --seed 17                           replays one, and prints its history
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { build } from 'esbuild';
import { describe, type Fault } from './history.ts';
import { replayOf, simulate } from './scenario.ts';

const FAULTS_SHOWN = 3;
/** Fewer collections, and no stack for each of a storm's errors. A replay has the stacks. */
const FAST = ['--min-semi-space-size=64', '--max-semi-space-size=64', '--stack-trace-limit=0'];

async function replay(seed: number) {
  const { plan, history, accidents, faults } = await simulate(seed);
  console.log([JSON.stringify(plan), ...describe(history, accidents)].join('\n'));
  for (const { kind, detail } of faults) console.log(`FAULT ${kind}: ${detail}`);
  console.log(`Seed ${seed} ${faults.length === 0 ? 'passed' : 'failed'}.`);
  return faults.length === 0;
}

async function runMany(from: number, seeds: number, jobs: number) {
  // What tsx compiles is slower than a bundle, since it gives each closure its name at run time.
  const folder = mkdtempSync(join(tmpdir(), 's3-cache-simulation-'));
  process.once('exit', () => rmSync(folder, { recursive: true }));
  const outfile = join(folder, 'job.cjs');
  await build({ entryPoints: [join(import.meta.dirname, 'job.ts')], bundle: true, platform: 'node', outfile });

  const totals: Record<string, number> = {};
  const failed: number[] = [];
  function report(seed: number, faults: Fault[]) {
    if (faults.length === 0) return;
    failed.push(seed);
    const lines = faults.slice(0, FAULTS_SHOWN).map(({ kind, detail }) => `\n  ${kind}: ${detail}`);
    console.log(`Seed ${seed} failed. ${replayOf(seed)}${lines.join('')}`);
  }
  async function job(next: number) {
    while (next < from + seeds) {
      const child = fork(outfile, [next, from + seeds, jobs].map(String), { execArgv: FAST });
      child.on('message', ({ seed, faults, counts }: { seed: number; faults: Fault[]; counts: typeof totals }) => {
        report(seed, faults);
        for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
        next = seed + jobs;
      });
      const [code, signal] = await once(child, 'close');
      if (next < from + seeds) report(next, [{ kind: 'crash', detail: `Its process ended with ${signal ?? code}` }]);
      next += jobs;
    }
  }
  await Promise.all(Array.from({ length: jobs }, (_, index) => job(from + index)));
  for (const name of Object.keys(totals).sort()) console.log(`${String(totals[name]).padStart(12)} ${name}`);
  console.log(`${seeds - failed.length} of ${seeds} seeds passed.`);
  return failed.length === 0;
}

const option = { type: 'string' } as const;
const { values } = parseArgs({ options: { seed: option, seeds: option, from: option, jobs: option } });

function numberOf(name: keyof typeof values, otherwise = 1) {
  const number = Number(values[name] ?? otherwise);
  if (Number.isInteger(number) && number > 0) return number;
  console.error(`--${name} must be a whole number above 0.`);
  return process.exit(2);
}

const passed = values.seed
  ? replay(numberOf('seed'))
  : runMany(numberOf('from'), numberOf('seeds', 200), numberOf('jobs'));
process.exitCode = (await passed) ? 0 : 1;
