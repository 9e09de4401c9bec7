// Runs a command inside the test's own process, which saves starting one. Wrong usage and signals need operate.ts.
import { Command } from 'commander';
import { vi } from 'vitest';
import { addOperatingCommands } from '../../cli/commands/operating.ts';
import { keyEnv } from './operate.ts';

/** Commands share the process's output and environment, so they take turns. */
let turn: Promise<unknown> = Promise.resolve();

export function operate({ url }: { url: string }, args: string[], env = {}) {
  const result = turn.then(() => run([...args, '--endpoint', url], { ...keyEnv(), ...env }));
  turn = result.catch(() => {});
  return result;
}

export async function operateJson(cache: { url: string }, args: string[], env = {}) {
  const { status, stdout } = await operate(cache, [...args, '--json'], env);
  return { status, json: JSON.parse(stdout) };
}

async function run(args: string[], env: Record<string, string>) {
  const result = { status: undefined as number | undefined, stdout: '', stderr: '' };
  const ownEnv = process.env;
  const spies = [
    ...(['stdout', 'stderr'] as const).map((name) =>
      vi.spyOn(process[name], 'write').mockImplementation((text, written) => {
        result[name] += text;
        if (typeof written === 'function') written();
        return true;
      }),
    ),
    vi.spyOn(process, 'exit').mockImplementation((status) => Object.assign(result, { status }) as never),
    // The command's listeners for signals and for a closed pipe would outlive it.
    ...[process, process.stdout].map((emitter) => vi.spyOn(emitter, 'on').mockReturnThis()),
  ];
  process.env = { AWS_EC2_METADATA_DISABLED: 'true', ...env };
  try {
    const program = new Command().exitOverride();
    addOperatingCommands(program);
    await program.parseAsync(args, { from: 'user' });
    return result;
  } finally {
    process.env = ownEnv;
    for (const spy of spies) spy.mockRestore();
  }
}
