// Clients that send one request at a time.
import { hash } from 'node:crypto';
import { text } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import type { Headers } from '../../lib/http/message.ts';
import { KiB } from '../../lib/memory/bytes.ts';
import { formatRange, type Span } from '../../lib/s3/range.ts';
import { check, open, type Sending, send } from '../rig/requests.ts';
import { FOLDERS, type Folder, keyOf } from './objects.ts';

export interface Place {
  url: string;
  bucket: string;
}

export interface Outcome {
  ms: number;
  /** Stands for all that was read, and must be the same by every route. */
  result: string;
}

export type Client = (place: Place) => Promise<Outcome>;

interface Read {
  key: string;
  span?: Span;
}

const WRITES = 50;
const SMALL_BODY = Buffer.alloc(4 * KiB, 'x');

function timed(work: (place: Place) => Promise<unknown>): Client {
  return async (place) => {
    const began = performance.now();
    const result = await work(place);
    return { ms: performance.now() - began, result: JSON.stringify(result) };
  };
}

/** The checksum of all the bytes. */
async function readInTurn({ url, bucket }: Place, reads: Read[]): Promise<number> {
  let checksum = 0;
  for (const { key, span } of reads) {
    const response = await open(url, `/${bucket}/${key}`, { headers: span && { range: formatRange(span) } });
    if (response.statusCode !== (span ? 206 : 200))
      throw new Error(`${key}: ${response.statusCode} ${await text(response)}`);
    for await (const chunk of response) checksum = crc32(chunk, checksum);
  }
  return checksum;
}

/** Looks random, and is the same in every run. */
function scramble(text: string): number {
  return hash('md5', text, 'buffer').readUInt32BE();
}

function shuffled<T>(items: T[]): T[] {
  return items.toSorted((a, b) => scramble(JSON.stringify(a)) - scramble(JSON.stringify(b)));
}

function successive(folder: Folder, step: number, from: number, to: number): Read[] {
  return Array.from({ length: (to - from) / step }, (_, i) => ({
    key: keyOf(folder),
    span: { start: from + i * step, end: from + (i + 1) * step },
  }));
}

export function scattered(readsOfEach: number, length: number): Client {
  const { large } = FOLDERS;
  const reads = Array.from({ length: large.count * readsOfEach }, (_, i) => {
    const start = scramble(String(i)) % (large.size - length);
    return { key: keyOf(large, i % large.count), span: { start, end: start + length } };
  });
  return timed((place) => readInTurn(place, shuffled(reads)));
}

export function inRanges(folder: Folder, step: number, until = folder.size): Client {
  return timed((place) => readInTurn(place, successive(folder, step, 0, until)));
}

/** Each reader takes its own part of one object. */
export function inParts(folder: Folder, step: number, readers: number): Client {
  const part = folder.size / readers;
  const parts = Array.from({ length: readers }, (_, i) => successive(folder, step, i * part, (i + 1) * part));
  return timed((place) => Promise.all(parts.map((reads) => readInTurn(place, reads))));
}

/** Each reader takes all of one object, and starts a while after the one before. */
export function inPursuit(folder: Folder, step: number, readers: number, apartMs: number): Client {
  const reads = successive(folder, step, 0, folder.size);
  return timed((place) =>
    Promise.all(
      Array.from({ length: readers }, (_, i) => setTimeout(i * apartMs).then(() => readInTurn(place, reads))),
    ),
  );
}

export function whole(folder: Folder): Client {
  return timed((place) => readInTurn(place, [{ key: keyOf(folder) }]));
}

export function afterListing(folder: Folder, choose: (keys: string[]) => string[] = (keys) => keys): Client {
  return timed(async (place) => {
    const query = `list-type=2&prefix=${folder.name}%2F`;
    const { body } = await send(place.url, `/${place.bucket}`, { query, keepBody: true });
    const keys = [...body.toString().matchAll(/<Key>(.*?)<\/Key>/g)].map(([, key = '']) => key);
    check(keys.length === folder.count, `a listing of ${folder.name}`);
    const reads = choose(keys).map((key) => ({ key }));
    return readInTurn(place, reads);
  });
}

export function randomTenth(keys: string[]): string[] {
  return shuffled(keys).slice(0, keys.length / 10);
}

function writing(request: (index: number) => Sending & { key?: string }): Client {
  return timed(async ({ url, bucket }) => {
    const answers = [];
    for (let i = 0; i < WRITES; i++) {
      const { key, ...sending } = request(i);
      const response = await open(url, key ? `/${bucket}/${key}` : `/${bucket}`, sending);
      const body = await text(response);
      check(response.statusCode === 200, `a write to succeed, not ${response.statusCode} ${body}`);
      answers.push(response.headers.etag ?? body);
    }
    return answers;
  });
}

export function puts(headers: Headers = {}): Client {
  return writing((i) => ({ method: 'PUT', key: `written/${i}`, headers, body: SMALL_BODY }));
}

export function batchDeletes(keysInEach: number): Client {
  return writing((batch) => {
    const objects = Array.from({ length: keysInEach }, (_, i) => `<Object><Key>gone/${batch}/${i}</Key></Object>`);
    const body = Buffer.from(`<Delete>${objects.join('')}</Delete>`);
    return { method: 'POST', query: 'delete=', headers: { 'content-md5': hash('md5', body, 'base64') }, body };
  });
}
