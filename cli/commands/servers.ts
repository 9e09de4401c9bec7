import { type Command, InvalidArgumentError, Option } from 'commander';
import { identityFrom } from '../../lib/net/identity.ts';
import { SCHEMA } from '../../lib/settings/schema.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import type { InvokeMode } from '../servers/front-end.ts';
import type { ServerFlags } from '../servers/startup.ts';

/** Each server is loaded only when it is run. */
export function addServerCommands(program: Command): void {
  program
    .command('dev')
    .description('run the whole system on loopback, with an in-memory S3 unless UPSTREAM_* is set')
    .option(
      '--port <n>',
      'the S3 endpoint; the Function URL and the status page get the next two ports (0 picks free ones)',
      parsePort,
      8080,
    )
    .action(async ({ port }: { port: number }) => (await import('../servers/dev.ts')).runDev(port));

  const addServer = (name: string, description: string): Command =>
    program
      .command(name)
      .description(description)
      .option(
        '--config <file>',
        'settings from a file of NAME=value lines; the environment wins, and SIGHUP reads it again',
      )
      .option('--check', 'print the settings in force, try the store, the roster and the nodes, and exit with 0 or 1')
      .addHelpText('after', settingsHelp);

  addServer('serve', 'run the S3 endpoint: with a cache of its own, or as a front end of FLEET_ROSTER or FLEET_NODES')
    .addOption(
      new Option('--function-url [mode]', 'serve through the Lambda handler, behind a local Function URL')
        .choices(['stream', 'buffered', 'pessimistic', 'pessimistic-buffered'])
        .preset('stream'),
    )
    .action(async (flags: ServerFlags & { functionUrl?: InvokeMode }) =>
      (await import('../servers/serve.ts')).runServe(flags, flags.functionUrl),
    );

  addServer('node', 'run a cache node').action(async (flags: ServerFlags) =>
    (await import('../servers/node.ts')).runNode(flags),
  );

  program
    .command('fleet-certificate')
    .description('print the certificate and private key that FLEET_TLS derives from FLEET_TOKEN, for grpcurl')
    .action(printFleetCertificate);
}

function printFleetCertificate(): void {
  const [token = ''] =
    loadSettings({ FLEET_TOKEN: process.env.FLEET_TOKEN, FLEET_TLS: 'on' }, 'node').FLEET_TOKEN ?? [];
  const { certificate, key } = identityFrom(token);
  process.stdout.write(`${certificate}${key}`);
}

function settingsHelp(): string {
  const lines = Object.entries(SCHEMA.shape).map(([name, { def }]) =>
    `  ${name.padEnd(30)}${'defaultValue' in def ? def.defaultValue : ''}`.trimEnd(),
  );
  return ['\nSettings, with their defaults (docs/configuration.md explains each):', ...lines].join('\n');
}

function parsePort(text: string): number {
  if (!/^\d+$/.test(text.trim()) || Number(text) > 65_534)
    throw new InvalidArgumentError('It must be a port from 0 to 65534.');
  return Number(text);
}
