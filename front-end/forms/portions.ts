/** Hands a stream out in portions of chosen lengths. */
export class Portions {
  private rest: Buffer | undefined;
  private readonly chunks: AsyncIterator<Buffer>;

  constructor(source: AsyncIterable<Buffer>) {
    this.chunks = source[Symbol.asyncIterator]();
  }

  async hasEnded(): Promise<boolean> {
    this.rest ??= (await this.chunks.next()).value;
    return this.rest === undefined;
  }

  /** Yields `length` bytes, or fewer if the stream ends. */
  async *take(length: number): AsyncGenerator<Buffer> {
    for (let left = length; left > 0 && !(await this.hasEnded()); ) {
      const chunk = this.rest as Buffer;
      this.rest = chunk.length > left ? chunk.subarray(left) : undefined;
      yield chunk.subarray(0, left);
      left -= chunk.length;
    }
  }

  /** Returns the part of the buffer that was filled. */
  async fill(buffer: Buffer): Promise<Buffer> {
    let length = 0;
    for await (const chunk of this.take(buffer.length)) length += chunk.copy(buffer, length);
    return buffer.subarray(0, length);
  }
}
