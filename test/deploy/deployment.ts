// Runs what a template deploys: its assets, on Node 24, with its environment. Only ports and endpoints are changed.

import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { vi } from 'vitest';
import type { HttpHandler } from '../../lib/http/message.ts';
import { freePort } from '../../lib/net/address.ts';
import { listen } from '../../lib/s3/server.ts';
import { bufferedFunctionUrl, streamingFunctionUrl } from '../../sandbox/function-url.ts';
import { RawClient } from '../rig/client.ts';
import { startAccount } from './account.ts';
import { startRuntimeApi } from './runtime-api.ts';
import type { Json, Template } from './template.ts';

export const NODE_24 = resolve('.cache/node24/node_modules/node/bin/node');
const RUNTIME_CLIENT = resolve('.cache/runtime-client/node_modules/aws-lambda-ric/index.mjs');

export const PATIENCE = { timeout: 30_000, interval: 50 };

type Environment = Record<string, string | undefined>;

export async function startDeployment(template: Template) {
  const account = await startAccount(template);
  const closers: (() => unknown)[] = [account.close];
  const outputs: { text: string }[] = [];

  async function run(args: string[], cwd: string, env: Environment, isReady: (output: string) => boolean) {
    const child = spawn(NODE_24, args, { cwd, env });
    const output = { text: '' };
    outputs.push(output);
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding('utf8').on('data', (text) => {
        output.text += text;
      });
    }
    const exited = once(child, 'close').then(([status]) => status);
    const stop = (signal: NodeJS.Signals = 'SIGTERM') => {
      child.kill(signal);
      return exited;
    };
    closers.push(() => stop('SIGKILL'));
    await vi.waitUntil(() => isReady(output.text) || child.exitCode !== null, PATIENCE);
    if (child.exitCode !== null) throw new Error(`${args.join(' ')} ended:\n${output.text}`);
    return { child, output, stop };
  }

  async function startLambda(part: string, changes: Environment = {}) {
    const { role, environment, directory, handler } = template.lambda(part);
    const api = await startRuntimeApi();
    closers.push(api.close);
    const env = {
      ...account.environment('lambda', role, environment),
      AWS_LAMBDA_RUNTIME_API: api.address,
      AWS_LAMBDA_FUNCTION_NAME: part,
      AWS_LAMBDA_FUNCTION_VERSION: '$LATEST',
      AWS_LAMBDA_FUNCTION_MEMORY_SIZE: '1024',
      AWS_LAMBDA_LOG_GROUP_NAME: part,
      AWS_LAMBDA_LOG_STREAM_NAME: part,
      AWS_LAMBDA_LOG_FORMAT: 'JSON',
      LAMBDA_TASK_ROOT: directory,
      _HANDLER: handler,
      ...changes,
    };
    return { ...api, ...(await run([RUNTIME_CLIENT], directory, env, api.isIdle)) };
  }

  /** Follows the image's Dockerfile: its files, its entry point, and then the task's command. */
  async function startTask(part: string) {
    const { role, environment, directory, command, healthCheck } = template.container(part);
    const dockerfile = readFileSync(join(directory, 'Dockerfile'), 'utf8');
    const cwd = join(directory, /^COPY .*?(\S+) \.\/$/m.exec(dockerfile)?.[1] ?? '');
    const [, ...entryPoint] = JSON.parse(/^ENTRYPOINT (.*)$/m.exec(dockerfile)?.[1] ?? '');
    const env: Environment = account.environment('ecs', role, environment);
    for (const name of ['LISTEN_ADDR', 'ADMIN_ADDR']) env[name] &&= `127.0.0.1:${await freePort()}`;
    env.FLEET_LISTEN_ADDR &&= env.FLEET_LISTEN_ADDR.replace(/\d+$/, '0');
    const task = await run([...entryPoint, ...command], cwd, env, (output) => output.includes('"Serving '));
    const isReady = async () => (await fetch(`http://${env.ADMIN_ADDR}/readyz`)).ok;
    const isHealthy = async () => (await fetch(`http://${env.ADMIN_ADDR}/healthz`)).ok;
    await vi.waitUntil(isReady, PATIENCE);
    const checkHealth = () => promisify(execFile)(NODE_24, healthCheck.slice(2), { env });
    return { ...task, isReady, isHealthy, checkHealth, client: clientOf(`http://${env.LISTEN_ADDR}`) };
  }

  const clientOf = (url: string) => new RawClient(url, account.clientKey);

  return {
    ...account,
    template,
    startLambda,
    startTask,
    async startFunctionUrl() {
      const fn = await startLambda('FunctionUrl');
      const streams = template.one('AWS::Lambda::Url').InvokeMode === 'RESPONSE_STREAM';
      const handle: HttpHandler = streams ? streamingFunctionUrl(fn.invokeStreaming) : bufferedFunctionUrl(fn.invoke);
      const server = await listen(handle, { address: { host: '127.0.0.1', port: 0 } });
      closers.push(() => server.close());
      return { ...fn, client: clientOf(server.url) };
    },
    /** Its endpoint is on loopback here. */
    startCanary(part: string, url: string, planned = {}, changes: Environment = {}) {
      const plan = JSON.parse(template.lambda(part).environment.CANARY_PLAN as string);
      return startLambda(part, { CANARY_PLAN: JSON.stringify({ ...plan, url, ...planned }), ...changes });
    },
    async startWebFunction() {
      const { role, environment, directory } = template.webFunction();
      const address = `127.0.0.1:${await freePort()}`;
      const env = { ...account.environment('lambda', role, environment), AWS_LAMBDA_HTTP_ENDPOINT: address };
      const entry = environment.AWS_LAMBDA_NODEJS_ENTRYPOINT as string;
      const server = await run([entry], directory, env, (output) => output.includes('Serving S3'));
      return { ...server, client: clientOf(`http://${address}`) };
    },
    /** S3's notifications since the last call, as SQS hands them to a function. */
    takeEvents: () => ({
      Records: account.notifications
        .splice(0)
        .map((it) => ({ messageId: crypto.randomUUID(), body: JSON.stringify(it) })),
    }),
    /** All that the processes have written. */
    logs: () => outputs.map(({ text }) => text).join(''),
    async close() {
      for (const close of closers.splice(0).reverse()) await close();
    },
  };
}

export type Deployment = Awaited<ReturnType<typeof startDeployment>>;

export function jsonLines(text: string): Json[] {
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}
