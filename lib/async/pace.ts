import { setImmediate } from 'node:timers/promises';

/** A unit of work is about one entry that is looked up or removed, so a slice takes a few milliseconds. */
const SLICE = 1024;
/** Hashing or comparing this many characters is one unit of work too. */
const CHARACTERS_PER_UNIT = 128;

let lastTurn: Promise<void> = Promise.resolve();

/** Waits for a turn of the event loop that no other caller gets, so long jobs cannot add up to one long pause. */
export function ownTurn(): Promise<void> {
  lastTurn = lastTurn.then(() => setImmediate());
  return lastTurn;
}

/** Cuts one long job into slices: `if (pace.isDue(work)) await ownTurn()`. It counts work, so it needs no clock. */
export class Pace {
  private left: number;

  /** The first slice shares its turn with others, so it should be short for a job that many may start at once. */
  constructor(firstSlice = SLICE) {
    this.left = firstSlice;
  }

  isDue(work: number): boolean {
    this.left -= work;
    if (this.left > 0) return false;
    this.left = SLICE;
    return true;
  }
}

export function workFor(text: string): number {
  return 1 + text.length / CHARACTERS_PER_UNIT;
}
