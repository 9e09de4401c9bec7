import { type Clock, sleep } from '../../../lib/async/clock.ts';
import { nameInKey } from '../../../lib/blocks/layout.ts';
import { Column } from '../../../lib/cache/columns.ts';
import type { Head } from '../../../lib/fleet/peer.ts';
import { NO_BYTES } from '../../../lib/memory/bytes.ts';
import { SETTLED_AFTER_MS } from '../../../lib/s3/content.ts';
import { type HeadEntry, NEVER_CONFIRMED, NOT_FETCHED_HERE, newStampPrefix } from '../head-entry.ts';
import type { Disk } from './disk.ts';
import type { Entry } from './disk-index.ts';
import type { DiskRecord } from './format.ts';

/** The JSON of a head in format 1. Its other fields come from the settings, which may differ at the next start. */
interface StoredHead extends Pick<Head, 'content' | 'headers' | 'checksums' | 'part'> {
  hasBody: boolean;
  hasChecksums: boolean;
}

export type HeadSettings = Pick<Head, 'blockSize' | 'maxResponseBytes'>;

/** How many changes of the fleet are remembered. A head that was last checked before all of them is not trusted. */
const MAX_MOVES = 64;

/**
 * Heads (objects' metadata) on the disk. A head is trusted only if this process has checked it with the store or has
 * taken it over, and has owned its object ever since. Any other head must be checked again, but can still save fetching the bytes.
 *
 * That check cannot tell apart two writes with the same ETag and size in the same second. So a head that was fetched
 * just after a write is marked "young", and a later process ignores it. It becomes "settled" once this process has seen
 * that second pass with no other write.
 */
export class DiskHeads {
  private readonly moves: { at: number; matches(name: string): boolean }[] = [];
  private young: { entry: Entry; name: string; dueAt: number }[] = [];
  /** A head from another node was checked with the store before the move that brought it. */
  private readonly putAt = new Column(Float64Array);
  private readonly stampPrefix = newStampPrefix();

  constructor(
    private readonly disk: Disk,
    private readonly settings: HeadSettings,
    private readonly isOwner: (name: string) => boolean,
    private readonly clock: Clock,
  ) {}

  /** Stores a head that has just been fetched. If it is the same as `previous`, nothing has to be written. */
  put(key: string, found: HeadEntry, previous: HeadEntry | undefined): void {
    const meta = metaOf(found);
    const known = this.disk.find(key);
    const isSame = previous && known && previous.diskSerial === known.serial && metaOf(previous) === meta;
    const isYoung = Boolean(found.head.content.edition);
    const record: DiskRecord = { key, state: isYoung ? 'young' : 'settled', meta, body: found.body ?? NO_BYTES };
    const entry = isSame ? known : this.disk.put(record);
    if (!entry) return;
    found.diskSerial = entry.serial;
    this.disk.index.confirmedAt.set(entry.slot, found.fetchedAt);
    this.putAt.set(entry.slot, this.clock.now());
    if (isYoung && !isSame)
      this.young.push({ entry, name: nameInKey(key), dueAt: this.clock.now() + SETTLED_AFTER_MS });
  }

  /** Undefined if the record has been dropped since it was read, or is of no use. */
  toHeadEntry({ key, state, meta, body, entry }: DiskRecord & { entry: Entry }): HeadEntry | undefined {
    const fetchedAt = this.trustedSince(entry, nameInKey(key));
    if (this.disk.find(key)?.serial !== entry.serial || (fetchedAt === NEVER_CONFIRMED && state === 'young'))
      return undefined;
    const { content, headers, checksums, part = null, hasBody, hasChecksums }: StoredHead = JSON.parse(meta);
    const { blockSize, maxResponseBytes } = this.settings;
    const stamp = `${this.stampPrefix}${entry.serial.toString(36)}`;
    return {
      kind: 'head',
      head: { stamp, content, headers, checksums, blockSize, maxResponseBytes, part },
      body: hasBody ? body : undefined,
      hasChecksums,
      revalidated: false,
      keptBody: false,
      sequence: NOT_FETCHED_HERE,
      fetchedAt,
      lastReadAt: this.clock.now(),
      reads: 0,
      diskSerial: entry.serial,
    };
  }

  /** When the head with this key was last checked with the store. Undefined if the disk has none. */
  confirmedAt(key: string): number | undefined {
    const entry = this.disk.find(key);
    return entry && this.trustedSince(entry, nameInKey(key));
  }

  /** Makes the heads of objects that changed owner need a new check with the store. */
  distrust(matches: (name: string) => boolean): void {
    const oldest = this.moves.length >= MAX_MOVES ? this.moves.splice(0, 2).at(-1) : undefined;
    if (oldest) this.moves.unshift({ at: oldest.at, matches: () => true });
    this.moves.push({ at: this.clock.now(), matches });
  }

  settleDue(): void {
    const now = this.clock.now();
    const notDue = this.young.findIndex(({ dueAt }) => dueAt > now);
    for (const { entry, name } of this.young.splice(0, notDue < 0 ? Infinity : notDue)) {
      const isUntouched = this.disk.index.isCurrent(entry) && this.trustedSince(entry, name) !== NEVER_CONFIRMED;
      if (isUntouched && this.isOwner(name)) this.disk.settle(entry);
    }
  }

  /** Waits until the heads that are young now have settled. */
  async settleAll(): Promise<void> {
    const dueAt = this.young.at(-1)?.dueAt ?? -Infinity;
    // Node's timers may end a few milliseconds early by this clock.
    while (this.clock.now() < dueAt) await sleep(this.clock, dueAt - this.clock.now() + 1);
    this.settleDue();
  }

  private trustedSince({ slot }: Entry, name: string): number {
    const hasMoved = this.moves.some(({ at, matches }) => at >= this.putAt.get(slot) && matches(name));
    return hasMoved ? NEVER_CONFIRMED : this.disk.index.confirmedAt.get(slot);
  }
}

function metaOf({ head: { content, headers, checksums, part }, body, hasChecksums }: HeadEntry): string {
  return JSON.stringify({
    content,
    headers,
    checksums,
    ...(part && { part }),
    hasBody: body !== undefined,
    hasChecksums,
  } satisfies StoredHead);
}
