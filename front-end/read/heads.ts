import type { Signal } from '../../lib/async/cancellation.ts';
import { headKey } from '../../lib/blocks/layout.ts';
import {
  type Found,
  type Head,
  type Peer,
  type RefusalReason,
  type StoreError,
  unlessPeerError,
} from '../../lib/fleet/peer.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import { Bypass } from '../outcome.ts';
import type { LocalCopies } from './local-copies.ts';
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

const IN_PASSING: readonly RefusalReason[] = ['not-owner', 'settling'];

/** Objects' heads (their metadata), which only their owners can vouch for. */
export class Heads {
  constructor(
    private readonly view: FleetView,
    private readonly copies: LocalCopies,
  ) {}

  /** Asks the owner. If this front end's own copy is still current, the answer is a few bytes. */
  async get(read: ReadRequest, terms: ReadTerms): Promise<{ owner: Peer; reply: FoundHead | StoreError } | Bypass> {
    const { view } = this;
    if (!view.current) await view.ready();
    const key = headKey(read);
    const copy = this.copies.head(key);
    const { name, versionId, variant, wantsBody, wantsChecksums, refresh } = read;
    const { signal, cachedOnly, lastKnown } = terms;
    const [range, knownStamp] = [read.headers.range ?? '', copy?.head.stamp ?? ''];
    for (;;) {
      const owner = view.peerFor(name);
      let reply: Awaited<ReturnType<Peer['read']>> | undefined;
      try {
        reply = await owner?.read(
          { name, versionId, variant, wantsBody, range, wantsChecksums, refresh, knownStamp, cachedOnly, lastKnown },
          signal,
        );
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
      if (reply.head) this.copies.keepHead(key, reply.head, reply.body);
      else if (copy) [reply.head, reply.body] = [copy.head, copy.body];
      else return new Bypass('fetch-failed');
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
