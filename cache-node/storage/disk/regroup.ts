// Each worker has files of its own, with the records that it owns. When the number of workers changes, so do the owners.
// The files are then set aside, and the first process copies each record to its new owner. Workers go without a disk
// until no file is set aside any more. All of this state is in the files' names, so the next start finishes the job.
import { rename } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { nameInKey, parseBlockKey, stripeAt } from '../../../lib/blocks/layout.ts';
import { Ring } from '../../../lib/fleet/ring.ts';
import { MiB } from '../../../lib/memory/bytes.ts';
import type { Settings } from '../../../lib/settings/settings.ts';
import type { Log } from '../../../lib/telemetry/log.ts';
import { type Folder, fileNameOf, folderOf, segmentsIn } from './folder.ts';
import { type DiskRecord, readListing } from './format.ts';
import type { Segment, SegmentHome } from './segment.ts';
import { createSegment, findSegments, formatFor, numberOf } from './segment-files.ts';
import { segmentBytesFor } from './segments.ts';

/** A part that no worker has. */
const SET_ASIDE = 99;
const POLL_MS = 250;
const BATCH_BYTES = 2 * MiB;

type RegroupSettings = Pick<Settings, 'CACHE_DISK_KEY' | 'CACHE_DISK_SIZE_BYTES' | 'CACHE_BLOCK_SIZE_BYTES'>;

/**
 * Sets aside the files that hold records of other owners. With fewer workers, only the records of those that are gone
 * move. With more, some of everybody's do. A lone process owns everything, so it just takes the files as they are.
 */
export async function setAsideFor(parts: number, directory: string): Promise<void> {
  // The highest go first, so that a start which is cut short here leads the next one to the same verdict.
  const files = (await segmentsIn(directory)).sort((a, b) => b.part - a.part);
  const areMore = files.every(({ part }) => part < parts - 1 || part === SET_ASIDE);
  const to = parts === 1 ? 0 : SET_ASIDE;
  for (const { path, part, stem } of files)
    if (part !== to && (areMore || part >= parts)) await rename(path, join(directory, fileNameOf(to, stem)));
}

/** A worker's files, which it finds only when nothing more will be added to them. */
export function workerFolder(directory: string, part: number, parts: number): Folder {
  const folder = folderOf(directory, part, parts);
  return {
    ...folder,
    async list(): ReturnType<Folder['list']> {
      while ((await segmentsIn(directory)).some((it) => it.part === SET_ASIDE))
        await sleep(POLL_MS, undefined, { ref: false });
      return folder.list();
    },
  };
}

/** Copies the records that are set aside to the workers, whose nodes have the names in `nodes`. */
export class Regrouping {
  /** Never rejects. */
  readonly done: Promise<void>;
  private readonly aside: SegmentHome;
  private readonly ring: Ring;
  private readonly heirs: Map<string, Heir>;
  private isStopping = false;

  constructor(
    directory: string,
    nodes: readonly string[],
    private readonly settings: RegroupSettings,
    private readonly log: Log,
  ) {
    const format = formatFor(settings.CACHE_DISK_KEY);
    const segmentBytes = segmentBytesFor((settings.CACHE_DISK_SIZE_BYTES ?? 0) / nodes.length);
    const homeOf = (part: number): SegmentHome => ({ folder: folderOf(directory, part), format });
    this.aside = homeOf(SET_ASIDE);
    this.ring = new Ring(nodes);
    this.heirs = new Map(nodes.map((node, part) => [node, new Heir(homeOf(part), segmentBytes)]));
    this.done = this.run()
      .catch((error: unknown) => this.giveUp(error))
      .catch((error: unknown) => log.error({ error }, 'The disk cannot be used'));
  }

  /** Stops after the file that is being copied. */
  close(): Promise<void> {
    this.isStopping = true;
    return this.done;
  }

  private async run(): Promise<void> {
    const segments = await findSegments(this.aside, this.log);
    if (segments.length === 0) return;
    const fields = { files: segments.length, workers: this.heirs.size };
    this.log.info(fields, 'The number of workers has changed. The disk is not used until it has been divided anew');
    for (const segment of segments) {
      await this.copy(segment).finally(() => segment.close());
      if (this.isStopping || segment === segments.at(-1)) await this.forEachHeir((heir) => heir.finishFile());
      await this.aside.folder.remove(segment.stem);
      if (this.isStopping) return;
    }
    this.log.info(fields, 'The disk has been divided anew');
  }

  private async copy(segment: Segment): Promise<void> {
    const flush = (): Promise<void> => this.forEachHeir((heir) => heir.flush(numberOf(segment)));
    await segment.open('existing');
    let bytes = 0;
    for (const { offset, length } of readListing(await segment.listing(), this.aside.format)) {
      const record = await segment.read(offset, length);
      if (!record || record.state === 'erased') continue;
      this.heirOf(record.key).unwritten.push(record);
      bytes += length;
      if (bytes < BATCH_BYTES) continue;
      await flush();
      bytes = 0;
    }
    await flush();
  }

  private heirOf(key: string): Heir {
    const stripe = stripeAt(parseBlockKey(key)?.start ?? 0, this.settings.CACHE_BLOCK_SIZE_BYTES);
    return this.heirs.get(this.ring.nodeFor(nameInKey(key), stripe) as string) as Heir;
  }

  private async forEachHeir(work: (heir: Heir) => Promise<void>): Promise<void> {
    for (const heir of this.heirs.values()) await work(heir);
  }

  /** The workers wait for as long as a file is set aside. */
  private async giveUp(error: unknown): Promise<void> {
    this.log.warn({ error }, 'The disk could not be divided anew, so the rest of what it had is fetched again');
    await this.forEachHeir((heir) => heir.finishFile().catch(() => {}));
    for (const { stem } of await this.aside.folder.list()) await this.aside.folder.remove(stem);
  }
}

/** Writes the new files of one worker. */
class Heir {
  readonly unwritten: DiskRecord[] = [];
  private open: Segment | undefined;

  constructor(
    private readonly home: SegmentHome,
    private readonly segmentBytes: number,
  ) {}

  /** A new file takes the number of the one that its first records come from, and so keeps their age. */
  async flush(number: number): Promise<void> {
    if (this.unwritten.length === 0) return;
    this.open ??= await createSegment(this.home, number);
    await this.open.append(this.unwritten.splice(0));
    if (this.open.isFull(this.segmentBytes)) await this.finishFile();
  }

  async finishFile(): Promise<void> {
    const { open } = this;
    this.open = undefined;
    await open?.seal().finally(() => open.close());
  }
}
