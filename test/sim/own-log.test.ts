import { expect, it, vi } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { serveForTest } from '../cli/processes.ts';
import { report, saved } from './sim.ts';

it("replays the cache's own access log with the hits and misses that the cache had", async () => {
  const { client, bucket, store, logs, output } = await serveForTest({
    ACCESS_LOG: 'true',
    VIRTUAL_HOST_DOMAINS: 's3.test',
  });
  const [a, b, large] = ['a b', 'b', 'large'].map((key) => `${bucket}/${key}`);
  await store.direct.put(a, 'small');
  const { etag } = (await store.direct.put(b, 'other')).headers;
  await store.direct.put(large, Buffer.alloc(12 * MiB));
  const range = (range: string) => () => client.get(large, { headers: { range: `bytes=${range}` } });
  const [head, get] = [(name) => () => client.head(name), (name) => () => client.get(name)];
  const unchanged = () => client.get(b, { headers: { 'if-none-match': etag } });
  const steps = [
    ...[head(a), head(a), get(a), get(a), head(a), () => client.put(a, 'again'), get(a)],
    ...[get(b), unchanged, head(b), () => client.get(b, { query: { tagging: '' } }), get(bucket)],
    ...[range('0-99'), range('500-599'), range('9437184-9437283'), range('9437184-9437283'), range('-8'), range('-8')],
    head(large),
    () => client.get('b', { headers: { host: `${bucket}.s3.test` } }),
  ];
  for (const step of steps) await step();
  const requests = () => logs().filter(({ msg }) => msg === 'Request');
  await vi.waitUntil(() => requests().length === steps.length);

  const count = (outcome: string) => requests().filter(({ cache }) => cache === outcome).length;
  expect(count('HIT')).toBeGreaterThan(5);
  expect(await report('--trace', saved(output.stdout), '--cache-max-size', '1GiB')).toMatchObject({
    ...{ hits: count('HIT'), misses: count('MISS') },
    ...{ writes: 1, otherRecords: 2, rangedReads: 6, hiddenRanges: 0, skippedLines: 0 },
  });
});
