import { expect, test, vi } from 'vitest';
import { refuse } from '../rig/store.ts';
import { systemForTest } from '../rig/system.ts';

test('a store that says 503 to everything gets a few dozen requests for 20 PUTs', async () => {
  const system = await systemForTest({ roster: true });
  const heal = system.store.intercept('/', refuse(503, 'SlowDown'));
  await vi.waitUntil(() => system.nodes.every((node) => !node.isReady()), 5000);
  const before = system.store.requests('/').length;
  const answers = await Promise.all(Array.from({ length: 20 }, () => system.client.put(system.newName(), 'x')));
  expect(answers.map(({ status }) => status)).toEqual(Array(20).fill(503));
  // Each of the three nodes also tries to renew its lease three times a second.
  expect(system.store.requests('/').length - before).toBeLessThan(90);
  heal();
  expect((await system.client.put(system.newName(), 'x')).status).toBe(200);
});
