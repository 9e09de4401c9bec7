/** One line of a trace, or one request of a synthetic workload. */
export interface Access {
  /** A write or a delete drops the key. `other` is anything that the cache has no part in. */
  kind: 'read' | 'write' | 'other';
  key: string;
  /** Of the whole object. */
  size: number;
  /** Less than `size` for a ranged read. */
  bytesRead: number;
  /** Milliseconds since 1970, if the trace has times. */
  time?: number;
}

export type Visit = (access: Access) => void;

/** Goes through the accesses in order, from the start each time that it is called. */
export type Accesses = (visit: Visit) => Promise<void>;
