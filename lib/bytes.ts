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

/** The same bytes in memory of their own. A small slice that is kept would otherwise pin the buffer it was cut from. */
export function unshared(bytes: Buffer): Buffer {
  const SLACK = 1 / 32;
  if (bytes.buffer.byteLength <= bytes.length * (1 + SLACK)) return bytes;
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  bytes.copy(copy);
  return copy;
}
