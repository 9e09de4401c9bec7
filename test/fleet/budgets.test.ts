import { expect, test } from 'vitest';
import { RelayBudget } from '../../front-end/relay-budget.ts';
import { writeBody } from '../../lib/http/message.ts';
import { ByteBudget } from '../../lib/memory/byte-budget.ts';
import { GiB, MiB } from '../../lib/memory/bytes.ts';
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

test('a part of a budget is bounded by its share and by the whole, and one who gives up keeps nothing', async () => {
  const clock = new FakeClock();
  const whole = new ByteBudget(12, clock);
  const [first, second] = [whole.part(1 / 2), whole.part(1 / 2)];
  expect([first.tryTake(6), first.tryTake(1), whole.tryTake(5), second.tryTake(2)]).toEqual([true, false, true, false]);
  expect([await clock.run(second.take(2, 100)), second.used]).toEqual([false, 0]);
  const waiting = second.take(2, 100);
  first.giveBack(6);
  expect([await clock.run(waiting), second.used, whole.used]).toEqual([true, 2, 7]);
});

test.each([
  { CACHE_MAX_SIZE_BYTES: GiB, MAX_REQUESTS: 1024, places: 384 },
  { CACHE_MAX_SIZE_BYTES: GiB, MAX_REQUESTS: 4096, places: 1536 },
  { CACHE_MAX_SIZE_BYTES: 64 * MiB, MAX_REQUESTS: 1024, places: 80 },
])('past $places reads from the store, one waits and then gets SlowDown', async (limits) => {
  const clock = new FakeClock();
  const budget = RelayBudget.of(limits, clock);
  const read = () =>
    budget.stream(async () => ({ status: 200, headers: {}, body: (write) => write(Buffer.from('x')) }));
  await expect(budget.stream(() => Promise.reject(new Error('no store')))).rejects.toThrow('no store');
  const [stalled] = await Promise.all(Array.from({ length: limits.places }, read));
  await expect(clock.run(read())).rejects.toMatchObject({ code: 'SlowDown' });
  const waiting = read();
  await writeBody(stalled?.body, () => Promise.reject(new Error('gone'))).catch(() => {});
  expect((await clock.run(waiting)).status).toBe(200);
});
