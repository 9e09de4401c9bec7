// Ceph's own notifications, sent to the admin port of a front end.

import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseEvents } from '../../front-end/events/parse.ts';
import { freePort } from '../../lib/net/address.ts';
import { spawnServe } from '../rig/cli.ts';
import { RawClient, uniqueName } from '../rig/client.ts';
import { systemForTest } from '../rig/system.ts';

test('a direct overwrite and a direct delete become visible', async () => {
  const { env, store, bucket } = await systemForTest({ roster: true });
  const admin = `127.0.0.1:${await freePort()}`;
  const server = await spawnServe({ ...env, ADMIN_ADDR: admin, EVENTS_TOKEN: 'secret' });
  onTestFinished(() => void server.stop('SIGKILL'));
  const client = new RawClient(server.url);
  const name = `${bucket}/dir/a b+c é日%41.txt`;
  const cacheAs = (text: string) =>
    vi.waitFor(async () => expect(await client.get(name)).toMatchObject({ cache: 'HIT', text }), 10_000);

  await store.direct.put(name, 'first');
  await cacheAs('first');
  await store.direct.put(name, 'unannounced');
  await cacheAs('first');

  const form = new URLSearchParams({
    Action: 'CreateTopic',
    Name: uniqueName('cache'),
    'Attributes.entry.1.key': 'push-endpoint',
    'Attributes.entry.1.value': `http://${admin}/events?token=secret`,
  });
  const topic = await store.direct.send('POST', '', {
    body: form.toString(),
    headers: { 'content-type': 'application/x-www-form-urlencoded' },
  });
  const arn = /<TopicArn>(.+)<\/TopicArn>/.exec(topic.text)?.[1];
  const events = '<Event>s3:ObjectCreated:*</Event><Event>s3:ObjectRemoved:*</Event>';
  const configuration = `<NotificationConfiguration><TopicConfiguration><Id>cache</Id><Topic>${arn}</Topic>${events}</TopicConfiguration></NotificationConfiguration>`;
  expect((await store.direct.put(bucket, configuration, { query: { notification: '' } })).status).toBe(200);

  await store.direct.put(name, 'second');
  await cacheAs('second');
  await store.direct.delete(name);
  await vi.waitFor(async () => expect((await client.get(name)).status).toBe(404), 10_000);
});

test.runIf(process.env.SAMPLES_DIR)('each recorded notification names its object', async () => {
  const lines = readFileSync(`${process.env.SAMPLES_DIR}/ceph-events.jsonl`, 'utf8').trim().split('\n');
  expect(lines.length).toBeGreaterThan(0);
  for (const line of lines) {
    const { bucket, object } = JSON.parse(line).Records[0].s3;
    const [{ names, malformed }] = await parseEvents([line]);
    expect([names.has(`${bucket.name}/${object.key}`), malformed]).toEqual([true, 0]);
  }
});
