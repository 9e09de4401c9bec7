// A grant lets a front end answer from its copy of a head without asking the owner. cache-node/grants.ts has the rules.

/**
 * Both sides keep their books by slot, a hash of the object's name that the node picks. So their memory is fixed, and
 * two objects in one slot only cost each other a question.
 */
export const GRANT_SLOTS = 16_384;

/** The longest term. With a shorter lease it is a quarter of that, so that a write outwaits it well within its patience. */
export function termFor(leaseMs: number): number {
  return Math.min(750, leaseMs / 4);
}

/** A grant as its node describes it. */
export interface GrantTerms {
  slot: number;
  ms: number;
}

export interface Recall {
  serial: number;
  slots: number[];
  all: boolean;
}

/** How often a head was served from a copy. */
export interface CopyReads {
  key: string;
  reads: number;
}

/** A grant as its front end holds it. */
export interface Grant {
  /** Whether the copy may answer a read that has begun. If so, the read is counted for the owner. */
  use(): boolean;
}
