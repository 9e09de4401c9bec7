import type { Signal } from '../../lib/async/cancellation.ts';
import { headKey, SMALL_OBJECT_BYTES } from '../../lib/blocks/layout.ts';
import {
  type Found,
  type Head,
  type ReadRequest as OwnerRequest,
  type Peer,
  type ReadReply,
  type RefusalReason,
  type StoreError,
  unlessPeerError,
} from '../../lib/fleet/peer.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import { Bypass } from '../outcome.ts';
import type { HeadCopy, LocalCopies } from './local-copies.ts';
import type { ReadRequest } from './read-request.ts';

/** What a read may do. */
export interface ReadTerms {
  signal: Signal | undefined;
  /** All slots for misses are taken, so the read must not wait for the store. */
  cachedOnly: boolean;
  /** The store has failed this read, so expired metadata is acceptable (stale-if-error). */
  lastKnown: boolean;
}

export type FoundHead = Found & { head: Head };

/** An owner's answer that the front end can use. */
export interface Answer {
  owner: Peer;
  reply: FoundHead | StoreError;
}

const IN_PASSING: readonly RefusalReason[] = ['not-owner', 'settling'];
const NO_WAITING: ReadTerms = { signal: undefined, cachedOnly: true, lastKnown: false };

/** Objects' heads (their metadata), which only their owners can vouch for. */
export class Heads {
  constructor(
    private readonly view: FleetView,
    private readonly copies: LocalCopies,
    private readonly takesGrants: boolean,
  ) {}

  /** The head if it needs no waiting: from a node in this process, or from a copy under a grant. */
  atHand(read: ReadRequest): Answer | undefined {
    const copy = this.takesGrants && !read.refresh ? this.copies.head(headKey(read)) : undefined;
    if (copy?.vouched && suits(copy, read) && copy.vouched.grant.use())
      return { owner: copy.vouched.owner, reply: hitOn(copy) };
    const owner = this.view.peerFor(read.name);
    const reply = owner?.readAtHand?.(questionFor(read, NO_WAITING, '', false));
    return owner && reply?.kind === 'found' ? { owner, reply: reply as FoundHead } : undefined;
  }

  /** Asks the owner. If this front end's own copy is still current, the answer is a few bytes. */
  async get(read: ReadRequest, terms: ReadTerms): Promise<Answer | Bypass> {
    const { view, copies } = this;
    if (!view.current) await view.ready();
    const key = headKey(read);
    const copy = copies.head(key);
    for (;;) {
      const owner = view.peerFor(read.name);
      const isRemote = owner?.readAtHand === undefined;
      const wantsGrant = this.takesGrants && isRemote && copies.blocks.keepsAny;
      let reply: ReadReply | undefined;
      try {
        reply = await owner?.read(questionFor(read, terms, copy?.head.stamp ?? '', wantsGrant), terms.signal);
      } catch (error) {
        unlessPeerError(error);
      }
      if (!owner || !reply) return new Bypass('unreachable');
      if (reply.kind === 'refusal') {
        // A refusal may bring a later roster, and with it another owner to ask.
        if (view.learn(reply.epoch) && reply.reason === 'not-owner') continue;
        if (IN_PASSING.includes(reply.reason) && (await view.waitOutChange())) continue;
        return new Bypass(reply.reason);
      }
      if (reply.kind === 'store-error') return { owner, reply };
      let kept = copy;
      if (reply.head) kept = isRemote ? copies.keepHead(key, reply.head, reply.body) : undefined;
      else if (copy) [reply.head, reply.body] = [copy.head, copy.body];
      else return new Bypass('fetch-failed');
      if (kept && reply.granted) {
        const hasChecksums = read.wantsChecksums || (kept.vouched?.hasChecksums ?? false);
        kept.vouched = { grant: reply.granted, owner, hasChecksums };
      }
      return { owner, reply: reply as FoundHead };
    }
  }

  /** Whether the owner still has the same head, which proves that no write through the cache came between. */
  async isCurrent(read: ReadRequest, stamp: string | undefined): Promise<boolean> {
    const inspection = await this.view
      .peerFor(read.name)
      ?.inspect(read)
      .catch(() => undefined);
    return stamp !== undefined && inspection?.refusal === '' && inspection.entry?.head.stamp === stamp;
  }
}

function questionFor(
  { name, versionId, variant, wantsBody, wantsChecksums, refresh, headers }: ReadRequest,
  { cachedOnly, lastKnown }: ReadTerms,
  knownStamp: string,
  wantsGrant: boolean,
): OwnerRequest {
  const range = headers.range ?? '';
  return {
    name,
    versionId,
    variant,
    wantsBody,
    range,
    wantsChecksums,
    refresh,
    knownStamp,
    cachedOnly,
    lastKnown,
    wantsGrant,
  };
}

/** A head that was fetched for a HEAD or a range may lack what this read needs. */
function suits({ head, body, vouched }: HeadCopy, { wantsBody, wantsChecksums }: ReadRequest): boolean {
  if (wantsChecksums && !vouched?.hasChecksums) return false;
  return !wantsBody || body !== undefined || head.content.size > SMALL_OBJECT_BYTES;
}

function hitOn({ head, body }: HeadCopy): FoundHead {
  return {
    kind: 'found',
    head,
    body,
    fetched: false,
    revalidated: false,
    stale: false,
    keptBody: false,
    fetching: undefined,
    grant: undefined,
  };
}
