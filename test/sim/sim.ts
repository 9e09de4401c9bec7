import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { vi } from 'vitest';
import { addSimCommand } from '../../cli/commands/sim.ts';
import { temporaryFolder } from '../rig/folder.ts';

/** Runs `s3-cache sim` in this process. */
export async function sim(...args: string[]) {
  const printed = { out: '', err: '' };
  const spies = [
    vi.spyOn(console, 'log').mockImplementation((text) => {
      printed.out += `${text}\n`;
    }),
    vi.spyOn(console, 'error').mockImplementation((text) => {
      printed.err += `${text}\n`;
    }),
  ];
  const program = new Command().exitOverride().configureOutput({ writeErr: () => {} });
  addSimCommand(program);
  try {
    await program.parseAsync(['sim', ...args], { from: 'user' });
  } finally {
    for (const spy of spies) spy.mockRestore();
  }
  return printed;
}

export async function report(...args: string[]) {
  return JSON.parse((await sim('--json', ...args)).out);
}

export function saved(content: string | Buffer, path = join(temporaryFolder(), 'trace')) {
  writeFileSync(path, content);
  return path;
}
