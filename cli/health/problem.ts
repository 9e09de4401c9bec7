// The page's script is checked against this type, so this file imports nothing.

export interface Problem {
  /** For programs, such as `store-refuses`. */
  kind: string;
  /** An error fails requests, or leaves the cache out of them. A warning costs hits, or has just ended. */
  severity: 'error' | 'warning';
  /** What is wrong, and why. */
  message: string;
  /** What to do. */
  advice: string;
  /** The processes that have it: a node's address, or `front end`. Empty if it is the whole cache's. */
  where: string[];
}
