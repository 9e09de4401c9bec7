import { expect, test } from 'vitest';
import { Overflow } from '../../lambda/gateway/overflow.ts';
import { ByteBudget } from '../../lib/byte-budget.ts';
import { writeBody } from '../../lib/s3/http.ts';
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

test('past the bound on reads that overflow to the store, a read waits for a place and then gets SlowDown', async () => {
  const clock = new FakeClock();
  const overflow = new Overflow(clock);
  const read = () => overflow.run(async () => ({ status: 200, headers: {}, body: Buffer.from('x') }));
  await expect(overflow.run(() => Promise.reject(new Error('no store')))).rejects.toThrow('no store');
  const [stalled] = await Promise.all(Array.from({ length: 128 }, read));
  await expect(clock.run(read())).rejects.toMatchObject({ code: 'SlowDown' });
  const waiting = read();
  await writeBody(stalled?.body, () => Promise.reject(new Error('gone'))).catch(() => {});
  expect((await clock.run(waiting)).status).toBe(200);
});
