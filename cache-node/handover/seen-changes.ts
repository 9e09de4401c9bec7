import type { Clock } from '../../lib/async/clock.ts';
import { PurgedPrefixes } from '../../lib/cache/purged-prefixes.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import type { LeasedOwnership, Move } from '../membership/ownership.ts';

/**
 * Changes are remembered for this long after the last move or offer. A head that comes later is not trusted,
 * nor is one that comes after they have filled their memory.
 */
const MEMORY_MS = 30_000;
/** Room for about 30,000 names, which is within what `PurgedPrefixes` tells apart. */
const MEMORY = { bytes: 12 * MiB, bytesForEach: 300 };

/**
 * Decides whether a head from another node is still current. The sender has seen every write, event and purge while it
 * owned the object. So the head is current if this process has owned the object ever since, and has seen none either.
 */
export class SeenChanges {
  /** Every change in the epochs after `since`, stamped with its epoch. */
  private log: { since: number; changed: PurgedPrefixes; bytes: number } | undefined;
  private keptUntil = -Infinity;

  constructor(
    private readonly ownership: LeasedOwnership,
    private readonly clock: Clock,
  ) {}

  /** Call before the node confirms any change under the new roster. */
  noteMove({ from }: Move): void {
    if (from === undefined) this.log = undefined;
    else this.log = this.current ?? { since: from, changed: new PurgedPrefixes(), bytes: 0 };
    this.keptUntil = this.clock.now() + MEMORY_MS;
  }

  keepLonger(): void {
    if (this.current) this.keptUntil = this.clock.now() + MEMORY_MS;
  }

  add(name: string, isPrefix: boolean): void {
    const log = this.current;
    if (!log) return;
    const [prefix, epoch] = [isPrefix ? name : whole(name), this.ownership.roster?.epoch ?? Infinity];
    if (log.changed.latestOver(prefix) === epoch) return;
    log.changed.add(prefix, epoch);
    log.bytes += name.length + MEMORY.bytesForEach;
    if (log.bytes > MEMORY.bytes) this.log = undefined;
  }

  /** Whether the object is known to have changed after this epoch. */
  hasChangedSince(name: string, epoch: number): boolean {
    return (this.current?.changed.latestOver(whole(name)) ?? -Infinity) > epoch;
  }

  /** Whether this process would have seen any change to the object after this epoch. */
  hasWatchedSince(name: string, epoch: number): boolean {
    const { roster, self } = this.ownership;
    const [epochs, owners] = [(roster?.epoch ?? 0) - epoch, this.ownership.nodesOf(name)];
    if (epoch < (this.current?.since ?? Infinity) || epochs <= 0 || epochs > owners.length) return false;
    return owners.slice(0, epochs).every((owner) => owner === self);
  }

  private get current(): SeenChanges['log'] {
    if (this.log && this.clock.now() >= this.keptUntil) this.log = undefined;
    return this.log;
  }
}

/** As a prefix, this covers only the one name. */
function whole(name: string): string {
  return `${name}\0`;
}
