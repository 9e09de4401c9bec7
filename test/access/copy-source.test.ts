import { expect, test } from 'vitest';
import { uniqueName } from '../rig/client.ts';
import { useSystem } from '../rig/system.ts';
import { expectDeniedBy } from './operations.ts';

const BUCKET = uniqueName('shared');
const KEY = { accessKeyId: 'writer', secretAccessKey: 'writer-secret' };
const system = useSystem({
  nodes: 0,
  env: { CLIENT_KEYS: JSON.stringify([{ ...KEY, access: 'write', prefixes: [`${BUCKET}/a+b/`] }]) },
});

test("a copy source must lie within a key's prefix even if the store reads its + as a space", async () => {
  await system.store.createBucket({ name: BUCKET });
  await system.store.direct.put(`${BUCKET}/a+b/file`, 'text');
  const client = system.client.as(KEY);
  const copyFrom = (folder: string) =>
    client.put(`${BUCKET}/a+b/copy`, '', { headers: { 'x-amz-copy-source': `${BUCKET}/${folder}/file` } });
  await expectDeniedBy(system, client, () => copyFrom('a+b'));
  expect((await copyFrom('a%2Bb')).status).toBe(200);
});
