// The size of the bundles, and how long the Function URL's handler takes to load. Run it with the Node to be measured.
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { gzipSync } from 'node:zlib';
import { listen } from '../lib/s3/server.ts';
import { MemoryS3 } from '../sandbox/s3/memory-s3.ts';
import { SANDBOX_KEY, sandboxHandler } from '../sandbox/s3/server.ts';
import { startSecretsManager } from '../test/deploy/secrets-manager.ts';

const RUNS = 11;
const LOAD = `
  globalThis.awslambda = { streamifyResponse: (handler) => handler };
  const [began, cpu] = [performance.now(), process.cpuUsage()];
  await import('./dist/lambda/function-url.mjs');
  const { user, system } = process.cpuUsage(cpu);
  console.log(JSON.stringify({ wall: performance.now() - began, cpu: (user + system) / 1000, bare: began }));`;

for (const folder of ['dist/lambda', 'dist/image']) {
  const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const bytes = Buffer.concat(files.map(({ parentPath, name }) => readFileSync(join(parentPath, name))));
  console.log(`${folder}: ${bytes.length} bytes, ${gzipSync(bytes).length} compressed`);
}

const s3 = await listen(sandboxHandler(new MemoryS3(['roster'])), { address: { host: '127.0.0.1', port: 0 } });
const secrets = await startSecretsManager();
secrets.put('keys', { accessKeyId: 'client', secretAccessKey: 'secret', access: 'admin' });
secrets.put('token', 'token');

const common = {
  AWS_ACCESS_KEY_ID: SANDBOX_KEY.accessKeyId,
  AWS_SECRET_ACCESS_KEY: SANDBOX_KEY.secretAccessKey,
  AWS_REGION: 'us-east-1',
  AWS_ENDPOINT_URL: secrets.url,
  AWS_EC2_METADATA_DISABLED: 'true',
  UPSTREAM_ENDPOINT: s3.url,
  CLOUDWATCH_SERVICE: 'bench',
  LOG_LEVEL: 'silent',
};
const cases = {
  'code alone': { FLEET_NODES: '127.0.0.1:1', CLIENT_ACCESS_KEY_ID: 'client', CLIENT_SECRET_ACCESS_KEY: 'secret' },
  'as deployed': { FLEET_ROSTER: 's3://roster/roster.json', CLIENT_KEYS_SECRET: 'keys', FLEET_TOKEN_SECRET: 'token' },
};

for (const [name, env] of Object.entries(cases)) {
  const runs: Record<string, number>[] = [];
  while (runs.length < RUNS) {
    const args = ['--input-type=module', '-e', LOAD];
    runs.push(JSON.parse((await promisify(execFile)(process.execPath, args, { env: { ...common, ...env } })).stdout));
  }
  const median = (field: string): string | undefined =>
    Float64Array.from(runs, (run) => run[field] ?? 0)
      .sort()
      [RUNS >> 1]?.toFixed(0);
  console.log(`${name}: ${median('wall')} ms, ${median('cpu')} ms of CPU; Node's own start ${median('bare')} ms`);
}
secrets.close();
await s3.close();
