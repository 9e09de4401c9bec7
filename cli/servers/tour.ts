// What `dev` prints.
import { collect, MiB } from '../../lib/memory/bytes.ts';
import type { Credentials } from '../../lib/s3/auth/sigv4.ts';
import { HttpUpstream } from '../../lib/s3/upstream/http-upstream.ts';
import type { Upstream } from '../../lib/s3/upstream/upstream.ts';
import { SANDBOX_KEY } from '../../sandbox/s3/server.ts';
import { print } from '../operate/terminal.ts';

export const DEMO_BUCKET = 'demo';
const KEY = 'hello.txt';
const REGION = 'us-east-1';

/** Real requests, through the Lambda handler and the fleet. Each line shows what came back. */
export async function runTour(functionUrl: string, key: Credentials, store: Upstream): Promise<void> {
  const cache = new HttpUpstream({
    endpoint: new URL(functionUrl),
    region: REGION,
    credentials: async () => key,
    timeoutMs: 10_000,
  });
  const step = async (label: string, via: Upstream, text?: string): Promise<void> => {
    const method = text === undefined ? 'GET' : 'PUT';
    const began = performance.now();
    const body = text === undefined ? undefined : Buffer.from(text);
    const response = await via.send({ method, bucket: DEMO_BUCKET, key: KEY, params: [], headers: {}, body });
    const answer = await collect(response.body, MiB, () => new Error('The answer is too long'));
    const took = `${(performance.now() - began).toFixed(1)} ms`;
    const outcome = method === 'GET' ? (response.headers['x-cache'] ?? '') : '';
    print(
      `  ${label.padEnd(26)} ${method} ${response.status} ${outcome.padEnd(6)} ${took.padStart(9)}  "${text ?? answer}"`,
    );
  };
  print(`\nA tour of s3://${DEMO_BUCKET}/${KEY}, through the Lambda handler:\n`);
  await step('put', cache, 'version 1');
  await step('first read', cache);
  await step('second read', cache);
  await step('overwrite', cache, 'version 2');
  await step('read after the write', cache);
  await step('write around the cache', store, 'version 3');
  await step('read after its S3 event', cache);
}

export interface Welcome {
  endpoint: string;
  functionUrl: string;
  statusPage: string;
  store: string;
  usesSandbox: boolean;
  /** The demo key. A key that the user supplied is never printed. */
  key: Credentials | undefined;
}

export function printWelcome({ endpoint, functionUrl, statusPage, store, usesSandbox, key }: Welcome): void {
  const { accessKeyId, secretAccessKey } = key ?? {
    accessKeyId: '$CLIENT_ACCESS_KEY_ID',
    secretAccessKey: '$CLIENT_SECRET_ACCESS_KEY',
  };
  const object = `s3://${DEMO_BUCKET}/${KEY}`;
  const commands = usesSandbox
    ? [`echo 'version 4' | aws s3 cp - ${object}`, `aws s3 cp ${object} -`, `aws s3 ls s3://${DEMO_BUCKET}`]
    : ['aws s3 ls'];
  print(`
  S3 endpoint    ${endpoint}
  Function URL   ${functionUrl}
  Status page    ${statusPage}
  Store          ${store}${usesSandbox ? ` (in memory; keys ${SANDBOX_KEY.accessKeyId} / ${SANDBOX_KEY.secretAccessKey})` : ''}

Try it in another terminal:

  export AWS_ACCESS_KEY_ID=${accessKeyId} AWS_SECRET_ACCESS_KEY=${secretAccessKey} AWS_DEFAULT_REGION=${REGION}
${commands.map((command) => `  ${command} --endpoint-url ${endpoint}`).join('\n')}

Ready. Ctrl-C stops everything.`);
}
