import type { Command } from 'commander';
import { addSimFlags } from '../sim/flags.ts';

/** The simulator is loaded only when it is run. */
export function addSimCommand(program: Command): void {
  const command = program
    .command('sim')
    .description('estimate what a cache would gain, on made-up traffic or your own');
  addSimFlags(command).action(async () => (await import('../sim/simulate.ts')).simulate(command));
}
