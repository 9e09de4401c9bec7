// Which of a folder's files a process can use, and how it names new ones.
import type { Log } from '../../../lib/telemetry/log.ts';
import { formatNumberOf } from './folder.ts';
import type { Codec, Format } from './format.ts';
import { CLEAR_FORMAT } from './format-1.ts';
import { encryptedFormat } from './format-2.ts';
import { Segment, type SegmentHome } from './segment.ts';

export function formatFor(diskKey: string | undefined): Format {
  return diskKey === undefined ? CLEAR_FORMAT : encryptedFormat(diskKey);
}

/** Segments are numbered in the order in which they were made. */
export function numberOf({ stem }: Segment): number {
  return Number.parseInt(stem, 10);
}

export async function createSegment(home: SegmentHome, number: number): Promise<Segment> {
  const salt = home.format.newSalt();
  const stem = `${String(number).padStart(10, '0')}-${salt}`;
  const segment = new Segment(home, home.format.codecFor(salt) as Codec, stem, 0);
  await segment.open('new');
  return segment;
}

/**
 * The segments that an earlier process left, oldest first and not yet open. Files that do not fit CACHE_DISK_KEY are
 * removed: those in clear text must not stay, and the others would take space for ever.
 */
export async function findSegments(home: SegmentHome, log: Log): Promise<Segment[]> {
  const segments: Segment[] = [];
  const removed = new Map<string, number>();
  for (const { stem, size } of await home.folder.list()) {
    const codec = home.format.codecFor(stem.slice(stem.indexOf('-') + 1));
    if (codec) segments.push(new Segment(home, codec, stem, size));
    else {
      await home.folder.remove(stem);
      const why = whyUnusable(stem, home.format);
      removed.set(why, (removed.get(why) ?? 0) + 1);
    }
  }
  for (const [why, files] of removed) log.warn({ files }, `Files on the disk were removed, because ${why}`);
  return segments.sort((a, b) => (a.stem < b.stem ? -1 : 1));
}

function whyUnusable(stem: string, format: Format): string {
  if (format === CLEAR_FORMAT) return 'they are encrypted and CACHE_DISK_KEY is not set';
  return formatNumberOf(stem) === 1
    ? 'they are in clear text and CACHE_DISK_KEY is set'
    : 'they were written with another CACHE_DISK_KEY';
}
