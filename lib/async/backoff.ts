const FIRST_WAIT_MS = 50;
/** Kept short, so that a store's recovery is noticed quickly. */
const MAX_WAIT_MS = 1000;

/** The wait after the nth failure in a row. It has no jitter, because the simulation must repeat by its seed. */
export function backoffMs(failures: number): number {
  return failures < 1 ? 0 : Math.min(FIRST_WAIT_MS * 2 ** (failures - 1), MAX_WAIT_MS);
}
