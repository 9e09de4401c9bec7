// One process of run.ts. It runs every `step`th seed from `first` up to `end`, and sends the outcome of each.
import { simulate } from './scenario.ts';

async function runSeeds([first = 0, end = 0, step = 1]: number[]) {
  for (let seed = first; seed < end; seed += step) {
    const before = process.cpuUsage();
    const { counts, faults } = await simulate(seed);
    const { user, system } = process.cpuUsage(before);
    const outcome = { seed, faults, counts: { ...counts, 'ms of CPU': Math.round((user + system) / 1000) } };
    await new Promise((sent) => process.send?.(outcome, sent));
  }
}

void runSeeds(process.argv.slice(2).map(Number));
