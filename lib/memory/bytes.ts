import type { Writable } from 'node:stream';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

export const NO_BYTES: Buffer = Buffer.alloc(0);

/** Reads a stream whole, or throws `tooLarge()` once it passes `limit` bytes. */
export async function collect(source: AsyncIterable<Buffer>, limit: number, tooLarge: () => Error): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of source) {
    length += chunk.length;
    if (length > limit) throw tooLarge();
    chunks.push(chunk);
  }
  return Buffer.concat(chunks, length);
}

/** Bytes in the chunks in which they arrived. A socket can send them on as they are, with no copy to join them. */
export class Rope {
  readonly length: number;

  constructor(readonly parts: readonly Buffer[]) {
    this.length = parts.reduce((sum, part) => sum + part.length, 0);
  }

  subarray(start: number, end = this.length): Rope {
    if (start === 0 && end === this.length) return this;
    const parts: Buffer[] = [];
    let offset = 0;
    for (const part of this.parts) {
      const [from, to] = [Math.max(0, start - offset), Math.min(part.length, end - offset)];
      if (from < to) parts.push(to - from === part.length ? part : part.subarray(from, to));
      offset += part.length;
    }
    return new Rope(parts);
  }
}

export type Bytes = Buffer | Rope;

export function partsOf(bytes: Bytes): readonly Buffer[] {
  return bytes instanceof Rope ? bytes.parts : [bytes];
}

/** Writes all parts. If the stream is corked, they go out in one system call. */
export function writeParts(stream: Writable, parts: readonly Buffer[], written?: (error?: Error | null) => void): void {
  for (let i = 0; i < parts.length - 1; i++) stream.write(parts[i]);
  stream.write(parts.at(-1) ?? NO_BYTES, written);
}

export function joined(bytes: Bytes): Buffer {
  return bytes instanceof Rope ? Buffer.concat(bytes.parts, bytes.length) : bytes;
}

/** The same bytes in memory of their own. A small slice that is kept would otherwise pin the buffer it was cut from. */
export function unshared(bytes: Bytes): Buffer {
  const SLACK = 1 / 32;
  if (!(bytes instanceof Rope) && bytes.buffer.byteLength <= bytes.length * (1 + SLACK)) return bytes;
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  let offset = 0;
  for (const part of partsOf(bytes)) offset += part.copy(copy, offset);
  return copy;
}
