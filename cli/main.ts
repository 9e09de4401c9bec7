#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { SettingsError } from '../lib/settings/settings.ts';
import { describeError } from '../lib/telemetry/log.ts';
import manifest from '../package.json' with { type: 'json' };
import { addOperatingCommands } from './commands/operating.ts';
import { addServerCommands } from './commands/servers.ts';
import { addSimCommand } from './commands/sim.ts';
import { printable } from './operate/terminal.ts';

const EXIT_FAILURE = 1;
const EXIT_USAGE = 2;

const program = new Command('s3-cache')
  .description('A transparent cache for S3 that is never stale after a write. Settings are environment variables.')
  .version(manifest.version)
  .showHelpAfterError('(add --help for usage)')
  .configureOutput({ outputError: (text, write) => write(text.replace(/[^\n]+/g, printable)) })
  .exitOverride();

addServerCommands(program);
addSimCommand(program);
addOperatingCommands(program);

try {
  await program.parseAsync();
} catch (error) {
  // Commander has printed its own message.
  if (error instanceof CommanderError) process.exit(error.exitCode === 0 ? 0 : EXIT_USAGE);
  process.stderr.write(`s3-cache: ${describeError(error)}\n`);
  process.exit(error instanceof SettingsError ? EXIT_USAGE : EXIT_FAILURE);
}
