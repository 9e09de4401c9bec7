import { vi } from 'vitest';
import { startStore, type TestStore } from '../rig/store.ts';

/** One request that passed a tap. Only the body of a successful object read counts in `objectBytes`. */
export interface Exchange {
  kind: 'read' | 'listing' | 'other';
  objectBytes: number;
  summary: string;
}

/** Puts the rig's tap in front of the cache, which to a tool is just another store. */
export function tapInFrontOf(url: string) {
  vi.stubEnv('TEST_S3_ENDPOINT', url);
  return startStore().finally(() => vi.unstubAllEnvs());
}

/** Records the requests for a bucket, from now until the next call for that bucket. */
export function record(tap: TestStore, bucket: string) {
  const exchanges: Exchange[] = [];
  tap.intercept(` /${bucket}`, async ({ method, url, headers, ask, pass }) => {
    const exchange: Exchange = { kind: kindOf(method, url), objectBytes: 0, summary: `${method} ${url}` };
    exchanges.push(exchange);
    const response = await ask();
    const { statusCode = 0, headers: answered } = response;
    exchange.summary = [method, url, headers.range, statusCode, answered['cache-status']].filter(Boolean).join(' ');
    if (exchange.kind === 'read' && statusCode < 300) {
      response.on('data', (chunk: Buffer) => {
        exchange.objectBytes += chunk.length;
      });
    }
    await pass(response);
  });
  return exchanges;
}

function kindOf(method: string, url: string): Exchange['kind'] {
  const { pathname, searchParams } = new URL(url, 'http://tap');
  if (/^\/[^/]+\/./.test(pathname)) return method === 'GET' || method === 'HEAD' ? 'read' : 'other';
  return method === 'GET' && (searchParams.has('list-type') || searchParams.has('prefix')) ? 'listing' : 'other';
}

export const objectBytes = (exchanges: Exchange[]) => exchanges.reduce((sum, { objectBytes }) => sum + objectBytes, 0);
