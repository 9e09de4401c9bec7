import { expect, test } from 'vitest';
import { resolveTestNames } from '../rig/names.ts';
import { systemForTest } from '../rig/system.ts';

// with-store gives SeaweedFS and Garage the domain s3.test.
test('with UPSTREAM_VIRTUAL_HOSTS, an object is written, read and listed under its own name', async () => {
  const lookedUp = resolveTestNames();
  const { store, bucket, addFrontEnd } = await systemForTest({ nodes: 0 });
  const UPSTREAM_ENDPOINT = `http://s3.test:${new URL(store.direct.url).port}`;
  const { client } = await addFrontEnd({ UPSTREAM_ENDPOINT, UPSTREAM_VIRTUAL_HOSTS: 'true' });
  const name = `${bucket}/dir/a b`;
  expect((await client.put(name, 'text')).status).toBe(200);
  for (const reader of [store.direct, client]) expect((await reader.get(name)).text).toBe('text');
  expect((await client.get(bucket)).text).toContain('<Key>dir/a b</Key>');
  expect(new Set(lookedUp)).toEqual(new Set([`${bucket}.s3.test`]));
});
