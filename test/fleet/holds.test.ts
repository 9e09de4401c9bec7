import { expect, test } from 'vitest';
import { Holds } from '../../cache-node/holds.ts';
import { ManualClock } from '../cache/manual-clock.ts';

test('thousands of failing writes to one object take a few steps each', () => {
  const clock = new ManualClock();
  const holds = new Holds(clock);
  const iterators = Object.getPrototypeOf(new Map().keys());
  const { next } = iterators;
  let steps = 0;
  iterators.next = function (this: unknown) {
    steps++;
    return next.call(this);
  };
  try {
    for (let i = 0; i < 2000; i++) {
      holds.set('b/a', `failing-${i}`, 15_000);
      holds.set('b/a', `passing-${i}`, 15_000);
      holds.set('b/a', `passing-${i}`, 0);
      holds.has('b/a');
      clock.skip(10);
    }
  } finally {
    iterators.next = next;
  }
  expect(steps).toBeLessThan(20 * 2000);
});

test('an object is held until the last of its holds has ended or run out', () => {
  const clock = new ManualClock();
  const holds = new Holds(clock);
  const heldAfter = (ms: number) => {
    clock.advance(ms);
    return holds.has('b/a');
  };
  holds.set('b/a', 'long', 3000);
  holds.set('b/a', 'short', 1000);
  holds.set('b/a', 'ended', 9000);
  holds.set('b/a', 'ended', 0);
  expect([heldAfter(2999), heldAfter(1), heldAfter(10_000), clock.pending]).toEqual([true, false, false, 0]);
});
