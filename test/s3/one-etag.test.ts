import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { filterHeaders, flattenHeaders, joinHeaders } from '../../lib/http/message.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { digest } from '../rig/client.ts';
import { sample } from '../rig/long.ts';
import { useSystem } from '../rig/system.ts';

describe.each(sample([3, 0]))('with %i nodes, and a store that gives every content one ETag', (nodes) => {
  const system = useSystem({ nodes, env: { CACHE_BLOCK_SIZE_BYTES: '64KiB' } });

  function withOneEtag(lastModified: () => Date) {
    const name = system.newName();
    system.store.intercept(`GET /${name}`, async ({ incoming, ask, pass }) => {
      const response = await ask(filterHeaders(joinHeaders(incoming.rawHeaders), (header) => header !== 'if-match'));
      const fixed = { etag: '"same"', 'last-modified': lastModified().toUTCString() };
      response.rawHeaders = flattenHeaders({ ...joinHeaders(response.rawHeaders), ...fixed });
      await pass(response);
    });
    return name;
  }

  async function expectEachSeen(name: string, write: (body: Buffer) => Promise<unknown>) {
    for (const body of Array.from({ length: 3 }, () => randomBytes(2 * MiB))) {
      await write(body);
      for (const cache of ['MISS', 'HIT']) {
        const answer = await system.client.get(name);
        expect([answer.cache, digest(answer.body)]).toEqual([cache, digest(body)]);
      }
    }
  }

  test('contents of one size and one second are told apart after a write or a purge', async () => {
    const second = new Date(Date.now() + 60_000);
    const name = withOneEtag(() => second);
    await expectEachSeen(name, (body) => system.client.put(name, body));
    await expectEachSeen(name, async (body) => {
      await system.store.direct.put(name, body);
      await system.client.send('POST', '_cache/purge', { query: { name } });
    });
  });

  test('older contents of one size are told apart by Last-Modified', async () => {
    let writes = 0;
    const name = withOneEtag(() => new Date(1e12 + writes * 1000));
    await expectEachSeen(name, (body) => system.client.put(name, body).then(() => writes++));
  });
});
