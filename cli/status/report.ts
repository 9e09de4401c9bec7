// The JSON of `GET /status.json`. The page's script is checked against these types, so this file imports nothing more.
import type { Problem } from '../health/problem.ts';

/** `alone` holds all of its cache, with or without workers. `dev` runs a whole fleet in one process. */
export type Role = 'alone' | 'front-end' | 'node' | 'dev';

/** Every counter is a total since its process started. */
export interface Report {
  version: string;
  role: Role;
  /** When the server started, which tells a restart from a pause. */
  startedAt: string;
  /** When the figures were read, counted from that start. */
  uptimeMs: number;
  /** What is wrong now, with errors first. Empty when all is well. */
  problems: Problem[];
  /** Whether the store is answering every read, while the figures say what the cache would have served. */
  isDryRun: boolean;
  totals: Totals;
  server: ServerFigures;
  nodes: NodeReport[];
  /** Nodes that have lately left the fleet, newest first. */
  formerNodes: { address: string; at: string; why: string; state: 'stopped' | 'lost' | 'replaced' }[];
  /** By cause, with the most frequent first. */
  bypasses: { reason: string; reads: number; meaning: string; advice: string }[];
  /** Those that this process uses. */
  settings: Record<string, string | number | boolean>;
}

/** Of all the nodes, and with what former ones had last reported. None of these falls while the server runs. */
export interface Totals extends Reads {
  /** How many of the reads were those of a dry run. */
  dryRunReads: number;
  /** What nodes have taken over from each other, and so have not fetched again. */
  handedOverBytes: number;
  handedOverObjects: number;
}

/** Each hit has spared the store a request. A read of a dry run counts once, as what it would have been. */
export interface Reads {
  hits: number;
  misses: number;
  bypasses: number;
  bytesFromCache: number;
  bytesFromStore: number;
}

/** What this process and its workers counted. */
export interface ServerFigures {
  requests: Record<'hit' | 'miss' | 'bypass' | 'other', number>;
  /** How many requests took up to each bound. The last count is of those that took longer. */
  latency: { boundsMs: readonly number[]; counts: number[] };
  /** Requests that the store failed or refused, those of the nodes included. */
  storeErrors: number;
}

export interface NodeReport {
  address: string;
  /** Null if the node did not answer in time, or refused to. */
  figures: NodeFigures | null;
}

export interface NodeFigures extends Reads {
  /** The cache entries that it has still to send to other nodes, and to receive from them. */
  toSend: number;
  toReceive: number;
  objects: number;
  memory: Usage;
  disk: Usage | null;
}

export interface Usage {
  bytes: number;
  maxBytes: number;
}
