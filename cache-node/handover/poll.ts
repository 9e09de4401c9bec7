import { type Clock, sleep } from '../../lib/async/clock.ts';

/** Most waits are for one read of the roster, so the first pauses are short. */
const PAUSE = { firstMs: 2, growth: 1.3, longestMs: 150 };

/** Repeats an attempt until it says that it is done. */
export async function poll(clock: Clock, isDone: () => Promise<boolean>): Promise<void> {
  for (let ms = PAUSE.firstMs; !(await isDone()); ms = Math.min(ms * PAUSE.growth, PAUSE.longestMs))
    await sleep(clock, ms);
}
