import { ONE_FETCH_BYTES } from '../../../lib/blocks/layout.ts';
import type { FleetView } from '../../../lib/fleet/view.ts';
import type { HttpResponse, WriteChunk } from '../../../lib/http/message.ts';
import { MiB, partsOf } from '../../../lib/memory/bytes.ts';
import { ListedObjects } from '../../../lib/s3/listed-objects.ts';
import { param, type Target } from '../../../lib/s3/target.ts';

/** One page of a listing that has passed through. */
interface Page {
  /** The bucket and a slash, which come before each key in an object's name. */
  start: string;
  keys: string[];
  sizes: number[];
  wasRead: Uint8Array;
  /** The first object that has not been guessed. */
  guessedUpTo: number;
  weight: number;
}

/** A client reads in order if it has read this many objects just before the one that it reads now. */
const IN_A_ROW = 2;
/** For each of the last so many objects that was read, two are fetched ahead. */
const LOOK_BACK = 16;
const MAX_BYTES_AHEAD = 32 * MiB;
const MAX_PAGES = 256;
const MAX_WEIGHT = 8 * MiB;
const WEIGHT_PER_KEY = 48;
/** S3 sends a thousand at most, and some stores more if they are asked to. */
const MAX_KEYS_PER_PAGE = 5000;

/** Fetches small objects ahead of a client that reads them in the order of a listing, as `aws s3 sync` does. */
export class ListedOrder {
  /** Newest first. */
  private readonly pages: Page[] = [];
  private weight = 0;
  /** Those that are being read in order. A hit looks only at these. */
  private readonly active = new Set<Page>();

  constructor(private readonly view: FleetView) {}

  /** Remembers the objects of a listing on its way to a client. */
  watch({ bucket, params }: Target, response: HttpResponse): HttpResponse {
    const { status, body } = response;
    if (status !== 200 || !body) return response;
    const listed = new ListedObjects(param(params, 'encoding-type') === 'url');
    if (typeof body !== 'function') {
      listed.add(body);
      this.remember(bucket, listed);
      return response;
    }
    const reading =
      (write: WriteChunk): WriteChunk =>
      (chunk) => {
        if (listed.objects.length < MAX_KEYS_PER_PAGE) for (const part of partsOf(chunk)) listed.add(part);
        return write(chunk);
      };
    return { ...response, body: (write) => body(reading(write)).then(() => this.remember(bucket, listed)) };
  }

  /** For a read of a whole object. `mayGuess` says which other objects its client could read through the cache. */
  noteRead(name: string, fetched: boolean, mayGuess: (name: string) => boolean): void {
    for (const page of fetched ? this.pages : this.active) {
      const at = indexIn(page, name);
      if (at < 0) continue;
      page.wasRead[at] = 1;
      const before = page.wasRead.subarray(Math.max(0, at - LOOK_BACK), at);
      if (at >= IN_A_ROW && !before.subarray(-IN_A_ROW).includes(0))
        this.guessAfter(page, at, 2 * before.reduce((sum, wasRead) => sum + wasRead, 0), mayGuess);
      return;
    }
  }

  private guessAfter(page: Page, at: number, count: number, mayGuess: (name: string) => boolean): void {
    const end = Math.min(page.keys.length, at + 1 + count);
    const stop = (): void => void this.active.delete(page);
    if (at + 1 < end) this.active.add(page);
    else stop();
    // A client that has gone back, or a second one, begins anew.
    if (page.guessedUpTo > at + 1 + 4 * LOOK_BACK) page.guessedUpTo = 0;
    for (let [next, bytes] = [at + 1, 0]; next < end; next++) {
      const [name, size] = [page.start + page.keys[next], page.sizes[next] as number];
      if (size > ONE_FETCH_BYTES) continue;
      bytes += size;
      if (bytes > MAX_BYTES_AHEAD) return;
      if (next < page.guessedUpTo) continue;
      page.guessedUpTo = next + 1;
      if (page.wasRead[next] || !mayGuess(name)) continue;
      const guess = this.view.peerFor(name)?.guess({ kind: 'listing', name, start: 0, end: Math.max(1, size) });
      guess?.then((outcome) => outcome === 'fetched' || stop(), stop);
    }
  }

  private remember(bucket: string, { objects }: ListedObjects): void {
    if (objects.length <= IN_A_ROW + 1) return;
    const [keys, sizes] = [objects.map(({ key }) => key), objects.map(({ size }) => size)];
    const weight = keys.reduce((sum, key) => sum + key.length + WEIGHT_PER_KEY, 0);
    this.pages.unshift({
      start: `${bucket}/`,
      keys,
      sizes,
      wasRead: new Uint8Array(keys.length),
      guessedUpTo: 0,
      weight,
    });
    this.weight += weight;
    while (this.pages.length > MAX_PAGES || this.weight > MAX_WEIGHT) {
      const oldest = this.pages.pop() as Page;
      this.weight -= oldest.weight;
      this.active.delete(oldest);
    }
  }
}

/** By binary search, since a listing is in order. */
function indexIn({ start, keys }: Page, name: string): number {
  if (!name.startsWith(start)) return -1;
  const key = name.slice(start.length);
  for (let [low, high] = [0, keys.length - 1]; key >= (keys[low] as string) && key <= (keys[high] as string); ) {
    const middle = (low + high) >> 1;
    if (keys[middle] === key) return middle;
    if ((keys[middle] as string) < key) low = middle + 1;
    else high = middle - 1;
  }
  return -1;
}
