// tsx test/consistency/run.ts --seeds 200 [--from 1] [--jobs 2]   runs many seeds
// tsx test/consistency/run.ts --seed 17                           replays one, and prints its history
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { parseArgs } from 'node:util';
import { describe } from './history.ts';
import { replayOf, simulate } from './scenario.ts';

const FAULTS_SHOWN = 3;

const number = { type: 'string' } as const;
const { values } = parseArgs({ options: { seed: number, seeds: number, from: number, jobs: number } });
const {
  seed,
  seeds = 200,
  from = 1,
  jobs = 1,
} = Object.fromEntries(
  Object.entries(values).map(([name, text]) => {
    if (!/^[1-9]\d*$/.test(text)) throw new Error(`--${name} must be a whole number above 0`);
    return [name, Number(text)];
  }),
);

type Totals = Record<string, number>;

function add(totals: Totals, more: Totals) {
  for (const [name, count] of Object.entries(more)) totals[name] = (totals[name] ?? 0) + count;
}

async function replay(only: number) {
  const { plan, history, accidents, faults } = await simulate(only);
  console.log([JSON.stringify(plan), ...describe(history, accidents)].join('\n'));
  for (const { kind, detail } of faults) console.log(`FAULT ${kind}: ${detail}`);
  console.log(`Seed ${only} has ${faults.length} faults.`);
  return faults.length === 0;
}

async function runHere() {
  const totals: Totals = { seeds: 0, 'failed seeds': 0 };
  let current = from;
  process.on('uncaughtExceptionMonitor', () => console.log(`Seed ${current} crashed. ${replayOf(current)}`));
  for (; current < from + seeds; current++) {
    const { counts, faults } = await simulate(current);
    add(totals, { ...counts, seeds: 1, 'failed seeds': Math.sign(faults.length) });
    const lines = faults.slice(0, FAULTS_SHOWN).map(({ kind, detail }) => `\n  ${kind}: ${detail}`);
    if (faults.length > 0) console.log(`Seed ${current} failed. ${replayOf(current)}${lines.join('')}`);
  }
  const { user, system } = process.cpuUsage();
  return { ...totals, 'ms of CPU': Math.round((user + system) / 1000) };
}

async function runInJobs() {
  const totals: Totals = {};
  const share = Math.ceil(seeds / jobs);
  const job = async (first: number) => {
    const count = Math.min(share, from + seeds - first);
    const child = fork(import.meta.filename, ['--from', String(first), '--seeds', String(count)]);
    await once(
      child.on('message', (more) => add(totals, more as Totals)),
      'close',
    );
  };
  await Promise.all(Array.from({ length: Math.ceil(seeds / share) }, (_, i) => job(from + i * share)));
  return totals;
}

if (seed) process.exitCode = (await replay(seed)) ? 0 : 1;
else if (process.env.SIMULATION_JOB) process.send?.(await runHere(), () => process.disconnect());
else {
  process.env.SIMULATION_JOB = 'true';
  const totals = await (jobs > 1 ? runInJobs() : runHere());
  for (const name of Object.keys(totals).sort()) console.log(`${String(totals[name]).padStart(12)} ${name}`);
  process.exitCode = totals.seeds === seeds && totals['failed seeds'] === 0 ? 0 : 1;
}
