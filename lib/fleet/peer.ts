// A node as a front end sees it, over gRPC or in the same process. proto/cache.proto explains each field.

import type { Signal } from '../async/cancellation.ts';
import type { StoreFailure } from '../blocks/contents.ts';
import type { BlockSource } from '../blocks/layout.ts';
import type { Headers } from '../http/message.ts';
import type { Bytes } from '../memory/bytes.ts';
import type { Content } from '../s3/content.ts';
import type { Span } from '../s3/range.ts';
import type { VitalSigns } from '../telemetry/vitals.ts';
import type { Grant, GrantTerms } from './grants.ts';
import type { Epoch, EpochId } from './roster.ts';
import type { Shares } from './shares.ts';
import type { Reader, Usage } from './usage.ts';

export interface Peer {
  /** `read`, `blocks` and `list` may wait for the store. They reject with Cancelled if the signal is cancelled. */
  read(request: ReadRequest, signal?: Signal): Promise<ReadReply>;
  /** Of a node in this process: `read`, if that needs no waiting. */
  readAtHand?(request: ReadRequest): ReadReply | undefined;
  blocks(request: BlocksRequest, signal?: Signal, borrow?: Borrow): Promise<BlocksReply>;
  list(request: ListRequest, signal?: Signal): Promise<ListReply>;
  /** Resolves to undefined if the node runs an older release that has no pins. */
  pin(request: PinRequest): Promise<PinReply | undefined>;
  forget(request: ForgetRequest): Promise<void>;
  guess(request: GuessRequest): Promise<GuessOutcome>;
  settle(of: NamedContent): Promise<void>;
  /** These three are between nodes. They resolve to undefined if the node takes no part in handovers. */
  allClear(request: AllClearRequest): Promise<AllClear | undefined>;
  offer(offer: Offer): Promise<Receipt | undefined>;
  claim(key: string): Promise<Offer | undefined>;
  /** With a reader, the counts also go into its usage. */
  tally(tally: Tally, reader?: Reader): void;
  change(request: ChangeRequest, deadlineMs: number): Promise<ChangeReply>;
  ping(deadlineMs: number): Promise<PingReply>;
  stats(hottest: number): Promise<NodeStats>;
  inspect(request: InspectRequest): Promise<Inspection>;
}

/** Finds nodes by their names in the roster. */
export interface Peers {
  get(address: string): Peer;
  /** Closes the connections to all other nodes. */
  keepOnly(addresses: readonly string[]): void;
  /** How the nodes' rules divide the cache, as one of them said last. */
  shares?(): Shares;
}

/** A call to a node failed. Only if it is `unreachable`, even on a fresh connection, may the node count as dead. */
export class PeerError extends Error {
  readonly unreachable: boolean;

  constructor(address: string, unreachable: boolean, cause: unknown) {
    super(unreachable ? `Node ${address} cannot be reached` : `The call to node ${address} failed`, { cause });
    this.unreachable = unreachable;
  }
}

/** A `catch` handler that turns a PeerError into undefined, and rethrows any other error. */
export function unlessPeerError(error: unknown): undefined {
  if (error instanceof PeerError) return undefined;
  throw error;
}

export interface HeadAddress {
  name: string;
  versionId: string;
  variant?: string;
}

export interface Traceable {
  traceparent?: string | undefined;
}

export interface ReadRequest extends HeadAddress, Traceable {
  wantsBody: boolean;
  range: string;
  wantsChecksums: boolean;
  refresh: boolean;
  knownStamp: string;
  cachedOnly?: boolean;
  lastKnown?: boolean;
  wantsGrant?: boolean;
}

export interface Head {
  stamp: string;
  content: Content;
  headers: Headers;
  checksums: Headers;
  blockSize: number;
  maxResponseBytes: number;
  part?: Span | null;
}

export interface Found {
  kind: 'found';
  head: Head | undefined;
  body: Buffer | undefined;
  fetched: boolean;
  revalidated: boolean;
  stale: boolean;
  keptBody: boolean;
  fetching?: Span | undefined;
  /** The node gives the terms, and the front end's stream makes a grant of them. */
  grant?: GrantTerms | undefined;
  granted?: Grant;
}

export interface StoreError extends StoreFailure {
  kind: 'store-error';
}

export type RefusalReason =
  'not-owner' | 'no-lease' | 'settling' | 'held' | 'rule' | 'uncacheable' | 'no-store' | 'fetch-failed' | 'busy';

export interface Refusal {
  kind: 'refusal';
  reason: RefusalReason;
  epoch?: Epoch | undefined;
}

export type ReadReply = Found | StoreError | Refusal;

export interface ListRequest extends Traceable {
  name: string;
  query: string;
  headers: Headers;
  refresh: boolean;
  cachedOnly: boolean;
}

export interface Listing {
  kind: 'listing';
  headers: Headers;
  body: Buffer;
  fetched: boolean;
}

export type ListReply = Listing | StoreError | Refusal;

export interface BlocksRequest extends BlockSource, Span, Traceable {
  action: 'probe' | 'prepare' | 'send';
  aheadEnd?: number;
  handOver?: boolean;
  cachedOnly?: boolean;
}

/** For a caller that needs a node's own bytes only for a while. It gets the function to call when it is done. */
export type Borrow = (done: () => void) => void;

export interface BlocksReply {
  status: 'ok' | 'changed' | 'busy' | 'failed';
  missing: number;
  data: Bytes;
  storeError?: StoreFailure | undefined;
}

export interface PinRequest extends Omit<BlockSource, 'versionId'>, Span {
  pinId: string;
  forHit: boolean;
  survey: boolean;
}

export interface PinReply {
  cached: Span[];
  blocksOnDisk: number;
}

/** How long a node keeps a pin that is not renewed, in case its front end has died. */
export const PIN_LIFE_MS = 30_000;

export interface ForgetRequest extends HeadAddress {
  stamp: string;
  content?: Content | null;
}

/** Why bytes are expected: ranges follow one another, objects follow a listing, or an object is gone through again. */
export type GuessKind = 'ranges' | 'listing' | 'passes';

export type GuessOutcome = 'fetched' | 'cached' | 'declined';

export interface GuessRequest extends Span {
  kind: GuessKind;
  name: string;
  /** Absent for the current version of a whole object. */
  of?: BlockSource | undefined;
}

export interface NamedContent {
  name: string;
  content: Content;
}

export interface AllClearRequest extends EpochId {
  node: string;
}

export interface Hold {
  name: string;
  writeId: string;
  holdMs: number;
}

export interface AllClear {
  given: boolean;
  holds: Hold[];
}

export interface Offer extends EpochId {
  node: string;
  stores: string;
  heads: OfferedHead[];
  blocks: OfferedBlock[];
  pending: number;
}

export interface OfferedHead {
  key: string;
  head: Head;
  body?: Buffer | undefined;
  hasChecksums: boolean;
  ageMs?: number | undefined;
  ownedUntil: number;
  isYoung: boolean;
  reads: number;
  rank: number;
}

export interface OfferedBlock extends NamedContent, Span {
  blockSize: number;
  isFinal: boolean;
  rank: number;
}

export interface Receipt extends EpochId {
  settling: boolean;
  busyMs: number;
  keptBytes: number;
}

export interface Tally {
  hits?: number;
  misses?: number;
  hitBytes?: number;
  bytesFromCache?: number;
  bytesFromStore?: number;
  bypasses?: Record<string, number>;
  bypassCauses?: Record<string, number>;
}

/** What a write, an event or a purge touches. */
export interface Scope {
  names: string[];
  prefixes: string[];
  /** Under the prefixes, only the keys that are remembered as missing can have changed. */
  onlyMissing?: boolean | undefined;
  /** The write leaves new content under the names. */
  created?: boolean | undefined;
}

export interface ChangeRequest extends Scope, Traceable {
  writeId: string;
  holdMs: number;
  generation: string;
  epoch: number;
  listed?: string[];
}

export interface ChangeReply {
  /** Undefined when the change is confirmed. */
  refusal: Refusal | undefined;
  listed: string[];
}

export interface PingReply {
  leaseless: boolean;
  listPrefixes: string[];
}

export interface NodeStats {
  hits: number;
  misses: number;
  sizeBytes: number;
  maxSizeBytes: number;
  residentBytes: number;
  objects: number;
  evictions: number;
  uniqueKeys: number;
  uniqueBytes: number;
  bytesFromCache: number;
  bytesFromStore: number;
  bypassReasons: Record<string, number>;
  evictionLimits: Record<string, number>;
  prefetchBytes: Record<string, number>;
  hottest: { name: string; reads: number }[];
  disk?: DiskStats | null;
  handover?: HandoverStats | null;
  usage?: Usage | null;
  bypassCauses?: Record<string, number>;
  vitals?: VitalSigns | null;
}

export interface HandoverStats {
  toSend: number;
  toReceive: number;
  sentBytes: number;
  receivedBytes: number;
  receivedObjects: number;
  unconfirmedObjects: number;
}

export interface DiskStats {
  sizeBytes: number;
  maxSizeBytes: number;
  entries: number;
  readBytes: number;
  writtenBytes: number;
  faults: Record<string, number>;
}

export interface InspectRequest extends HeadAddress {
  isPrefix?: boolean;
}

export interface Inspection {
  entry:
    | { head: Head; hasBody: boolean; onDisk: boolean; ageMs: number; expiresInMs: number; reads: number }
    | undefined;
  refusal: string;
  hasNothing?: boolean;
}
