import { expect, test } from 'vitest';
import { StoreReads } from '../../lambda/gateway/read/store-reads.ts';
import { ByteBudget } from '../../lib/byte-budget.ts';
import { writeBody } from '../../lib/http/message.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';

test('a budget serves its waiters in order, and one who gives up lets the next through', async () => {
  const clock = new FakeClock();
  const budget = new ByteBudget(10, clock);
  await budget.take(6, 0);
  const outcomes: string[] = [];
  for (const [name, bytes, patience] of [
    ['large', 8, 100],
    ['small', 1, 500],
  ] as const) {
    void budget.take(bytes, patience).then((granted) => outcomes.push(`${name} ${granted}`));
  }
  await clock.advance(99);
  expect([outcomes, budget.takeSpare(1)]).toEqual([[], false]);
  await clock.advance(1);
  expect(outcomes).toEqual(['large false', 'small true']);
});

test.each([
  { reason: 'too-large', maxRequests: 1024, places: 384 },
  { reason: 'too-large', maxRequests: 3000, places: 1000 },
  { reason: 'busy', maxRequests: 1024, places: 128 },
] as const)('past $places $reason reads from the store, one waits and then gets SlowDown', async (limits) => {
  const clock = new FakeClock();
  const reads = new StoreReads(limits.maxRequests, clock);
  const read = () => reads.run(limits.reason, async () => ({ status: 200, headers: {}, body: Buffer.from('x') }));
  await expect(reads.run(limits.reason, () => Promise.reject(new Error('no store')))).rejects.toThrow('no store');
  const [stalled] = await Promise.all(Array.from({ length: limits.places }, read));
  await expect(clock.run(read())).rejects.toMatchObject({ code: 'SlowDown' });
  const waiting = read();
  await writeBody(stalled?.body, () => Promise.reject(new Error('gone'))).catch(() => {});
  expect((await clock.run(waiting)).status).toBe(200);
});
