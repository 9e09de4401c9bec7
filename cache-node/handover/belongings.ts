import type { Clock } from '../../lib/async/clock.ts';
import { ownTurn, Pace, workFor } from '../../lib/async/pace.ts';
import { blockInKey, isUnit, nameInKey, parseBlockKey, stripeAt } from '../../lib/blocks/layout.ts';
import type { OfferedBlock, OfferedHead } from '../../lib/fleet/peer.ts';
import { SETTLED_AFTER_MS } from '../../lib/s3/content.ts';
import type { Editions } from '../editions.ts';
import type { LeasedOwnership, Move } from '../membership/ownership.ts';
import type { Disk } from '../storage/disk/disk.ts';
import { NEVER_CONFIRMED } from '../storage/head-entry.ts';
import type { Memory } from '../storage/memory.ts';

export interface BelongingParts {
  ownership: LeasedOwnership;
  memory: Memory;
  disk: Disk | undefined;
  editions: Editions;
  blockSize: number;
  clock: Clock;
}

/** What a node has cached that belongs on other nodes. It keeps the heads of lost objects for this alone. */
export class Belongings {
  /** The earliest time from which another node may have confirmed a write to one of them. */
  private sureUntil = Infinity;
  /** What belonged here only before this epoch has had its turn. */
  private since = Infinity;

  constructor(private readonly parts: BelongingParts) {}

  noteMove({ from = Infinity, sureUntil }: Move): void {
    this.since = Math.min(this.since, from);
    this.sureUntil = Math.min(this.sureUntil, sureUntil);
  }

  /** The node that a cache key belongs on, unless that is this one. */
  nodeFor(key: string): string | undefined {
    return this.parts.ownership.otherFor(nameInKey(key), this.stripeOf(key));
  }

  /** Those in memory, in short lists with a pause after each. */
  async *inMemory(): AsyncGenerator<{ key: string; rank: number }[]> {
    const { memory } = this.parts;
    const pace = new Pace();
    for (const keys of memory.keySlices()) {
      yield keys.filter((key) => this.nodeFor(key)).map((key) => ({ key, rank: memory.rankOf(key) ?? 0 }));
      if (pace.isDue(keys.reduce((sum, key) => sum + workFor(key), 64))) await ownTurn();
    }
  }

  /** Those on the disk, in short lists: first the records that were read again, then the others. */
  async *onDisk(): AsyncGenerator<string[]> {
    for (const reused of [true, false]) {
      for await (const keys of this.parts.disk?.keys(reused) ?? []) yield keys.filter((key) => this.hasMovedAway(key));
    }
  }

  /** Undefined if the node no longer has this head, or owns its object. */
  async head(key: string): Promise<OfferedHead | undefined> {
    const { memory, ownership, clock } = this.parts;
    const found = memory.peekHead(key) ?? (await memory.inspectHead(key)).found;
    const epochsAgo = ownership.nodesOf(nameInKey(key)).indexOf(ownership.self);
    if (!found || epochsAgo === 0 || !ownership.roster) return undefined;
    const { head, body, hasChecksums, fetchedAt, reads } = found;
    const isConfirmed = epochsAgo > 0 && fetchedAt !== NEVER_CONFIRMED;
    return {
      key,
      head,
      body,
      hasChecksums,
      reads,
      ageMs: isConfirmed ? Math.ceil(clock.now() - fetchedAt) : undefined,
      ownedUntil: isConfirmed ? ownership.roster.epoch - epochsAgo : 0,
      isYoung: Boolean(head.content.edition) && this.sureUntil - fetchedAt < SETTLED_AFTER_MS,
      rank: memory.rankOf(key) ?? 0,
    };
  }

  /** Undefined for any other key, and for a block that was cut to another size than this node's. */
  block(key: string): OfferedBlock | undefined {
    const { memory, editions, blockSize } = this.parts;
    const block = blockInKey(key);
    if (!block || !isUnit({ ...block, versionId: '', blockSize }, block)) return undefined;
    return { ...block, blockSize, isFinal: editions.isFinal(block), rank: memory.rankOf(key) ?? 0 };
  }

  /** Frees an entry that has been offered, unless it has come to belong here again. True if the disk has it too. */
  release(key: string): boolean {
    return this.nodeFor(key) !== undefined && this.parts.memory.release(key) && (this.parts.disk?.has(key) ?? false);
  }

  /** Drops the heads that are left. Blocks may stay until they are evicted, since they are never out of date. */
  abandon(): void {
    const { memory, ownership } = this.parts;
    const ring = ownership.ringAt(ownership.roster?.epoch ?? 0);
    memory.dropWhere((name) => ring?.nodeFor(name) !== ownership.self);
    this.since = this.sureUntil = Infinity;
  }

  private hasMovedAway(key: string): boolean {
    const { ownership } = this.parts;
    if (this.nodeFor(key) === undefined) return false;
    const epochsAgo = ownership.nodesOf(nameInKey(key), this.stripeOf(key)).indexOf(ownership.self);
    return epochsAgo > 0 && (ownership.roster?.epoch ?? 0) - epochsAgo >= this.since;
  }

  private stripeOf(key: string): number {
    return stripeAt(parseBlockKey(key)?.start ?? 0, this.parts.blockSize);
  }
}
