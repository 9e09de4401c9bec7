import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect, it, onTestFinished, vi } from 'vitest';
import { METRICS } from '../../lib/telemetry/definitions.ts';
import { serveForTest } from '../cli/processes.ts';
import { spawnNode } from '../rig/cli.ts';
import { CLIENT_KEY, exchange } from '../rig/client.ts';
import { startStore } from '../rig/store.ts';

vi.setConfig({ testTimeout: 90_000 });

const attributesOf = ({ attributes = [] }) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

async function startReceiver() {
  const script = join(import.meta.dirname, 'otlp-receiver.py');
  const child = spawn('.cache/otlp-receiver/bin/python', [script], { stdio: ['pipe', 'pipe', 'inherit'] });
  onTestFinished(() => void child.kill());
  const lines = createInterface(child.stdout);
  const [port] = await once(lines, 'line');
  const exports = [];
  lines.on('line', (line) => exports.push(JSON.parse(line)));
  return {
    env: { OTEL_GRPC_ENDPOINT_URL: `http://127.0.0.1:${port}` },
    exports,
    metrics: () => exports.flatMap(({ resourceMetrics = [] }) => resourceMetrics),
    spans: () =>
      exports.flatMap(({ resourceSpans = [] }) => resourceSpans).flatMap(({ scopeSpans }) => scopeSpans[0].spans),
    /** Resolves once all that it received has been read. */
    close: () => once(child.stdin.end() && lines, 'close'),
  };
}

const byName = ({ scopeMetrics }) => Object.fromEntries(scopeMetrics[0].metrics.map((metric) => [metric.name, metric]));

it("exports the workers' sum on SIGTERM, under the names of the table, and no spans unasked", async () => {
  const receiver = await startReceiver();
  const { client, store, stop } = await serveForTest({
    ...receiver.env,
    WORKER_THREADS: '2',
    OTEL_EXPORTER_OTLP_HEADERS: 'tenant=ours',
    CACHE_RULES: '[{"prefix":"team/a"}]',
  });
  const bucket = await store.createBucket({ name: 'team' });
  for (const key of 'abcdef') {
    await client.put(`${bucket}/${key}`, 'text');
    for (let read = 0; read < 3; read++)
      await client.get(`${bucket}/${key}`, { unsignedHeaders: { connection: 'close' } });
  }
  await stop();
  await receiver.close();

  expect(receiver.exports).toMatchObject([{ headers: { tenant: 'ours' } }]);
  const [last] = receiver.metrics();
  const metrics = byName(last);
  expect(attributesOf(last.resource)['service.name']).toBe('s3_cache');
  // The workers have gone, and their memory with them.
  const counted = Object.entries(METRICS).filter(([, { kind }]) => kind !== 'gauge');
  expect(Object.keys(metrics).filter((name) => name.startsWith('cache.'))).toEqual(
    counted.map(([name]) => name).filter((name) => name.startsWith('cache.')),
  );
  const requests = metrics['cache.request'].sum.dataPoints.map((point) => [attributesOf(point), point.asInt]);
  expect(requests).toContainEqual([{ operation: 'read-object', status: '200' }, '18']);
  const byRule = metrics['cache.rule_reads'].sum.dataPoints.map((point) => [attributesOf(point), point.asInt]);
  expect(byRule).toContainEqual([{ rule: 'team/a', outcome: 'hit' }, '2']);
  expect(Number(metrics['process.cpu'].sum.dataPoints[0].asInt)).toBeGreaterThan(0);
  expect(metrics['cache.hit'].sum).toMatchObject({
    isMonotonic: true,
    aggregationTemporality: 'AGGREGATION_TEMPORALITY_CUMULATIVE',
    dataPoints: [{ asInt: '12' }],
  });
  const hits = metrics['cache.latency'].histogram.dataPoints.find((point) => attributesOf(point).outcome === 'hit');
  expect(hits.count).toBe('12');
  expect(hits.bucketCounts).toHaveLength(hits.explicitBounds.length + 1);
  expect(receiver.spans()).toEqual([]);
});

it('traces a request from the front end through a node in another process to the store', async () => {
  const receiver = await startReceiver();
  const env = {
    ...receiver.env,
    OTEL_TRACE_RATIO: '100%',
    OTEL_METRIC_EXPORT_INTERVAL: '200',
    FLEET_TOKEN: 'fleet-token',
  };
  const store = await startStore();
  onTestFinished(() => store.close());
  const name = `${await store.createBucket()}/key`;
  const node = await spawnNode({ ...env, ...store.env, OTEL_SERVICE_NAME: 'node' });
  onTestFinished(() => void node.child.kill('SIGKILL'));
  const { client, url, stop } = await serveForTest({ ...env, ...store.env, FLEET_NODES: node.address });

  await client.put(name, 'text');
  const presigned = await client.presign('GET', name);
  const traceId = 'ab'.repeat(16);
  await exchange(url, 'GET', presigned, { traceparent: `00-${traceId}-${'cd'.repeat(8)}-01` });
  await client.get(name, { headers: { traceparent: `00-${'ef'.repeat(16)}-${'cd'.repeat(8)}-00` } });
  await vi.waitFor(() => {
    const latest = receiver.metrics().findLast(({ resource }) => attributesOf(resource)['service.name'] === 'node');
    expect(byName(latest)['cache.object_count'].gauge.dataPoints).toMatchObject([{ asInt: '1' }]);
  }, 10_000);
  await stop();
  await node.stop();
  await receiver.close();

  const spans = receiver.spans();
  const lineage = (span) => {
    const parent = spans.find(({ spanId }) => spanId === span.parentSpanId);
    return parent ? `${lineage(parent)} > ${span.name}` : span.name;
  };
  expect(spans.map(lineage).sort()).toEqual([
    'GET',
    'GET > ask read',
    'GET > ask read > node read',
    'GET > ask read > node read > upstream GET',
    'PUT',
    'PUT > ask change',
    'PUT > ask change',
    'PUT > ask change > node change',
    'PUT > ask change > node change',
    'PUT > upstream PUT',
  ]);
  const read = spans.find((span) => span.name === 'GET');
  expect(Buffer.from(read.traceId, 'base64').toString('hex')).toBe(traceId);
  expect(attributesOf(read)).toMatchObject({ 'url.path': `/${name}`, 'cache.outcome': 'MISS' });
  const signature = new URL(presigned, url).searchParams.get('X-Amz-Signature');
  for (const secret of [signature, 'AWS4-HMAC', 'fleet-token', CLIENT_KEY.secretAccessKey, 'upstream-secret'])
    expect(JSON.stringify(spans)).not.toContain(secret);
});
