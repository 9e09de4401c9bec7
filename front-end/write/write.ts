import { randomUUID } from 'node:crypto';
import { Cancelled, throwIfCancelled } from '../../lib/async/cancellation.ts';
import { every } from '../../lib/async/clock.ts';
import { Confirmation } from '../../lib/fleet/confirmation.ts';
import type { Scope } from '../../lib/fleet/peer.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import type { HttpResponse, WriteChunk } from '../../lib/http/message.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { deleteErrorCodesOf, errorCodeOf } from '../../lib/s3/error-document.ts';
import { S3Error } from '../../lib/s3/errors.ts';
import { UpstreamError, type UpstreamRequest, type UpstreamResponse } from '../../lib/s3/upstream/upstream.ts';
import type { Context } from '../../lib/wiring/context.ts';

/** How long an object stays uncached after its writer was last heard from. S3 should finish the write by then. */
const HOLD_MS = 15_000;
const EXTENSIONS_PER_HOLD = 3;

/** S3 keeps a slow copy or completion alive with spaces. After this long the client needs to see them too. */
const ANSWER_PATIENCE_MS = 10_000;
const MAX_ANSWER_BYTES = 8 * MiB;

/** After these the write may have happened, or may yet. */
const UNCERTAIN_STATUSES = [500, 502, 504];
/** The error code by which a copy, a completion or a batch delete reports a failure after it has sent its 200. */
const LATE_FAILURE = 'InternalError';

/**
 * One request that may change objects:
 *
 * 1. Hold: the nodes that own the objects drop them and stop caching them. Unless they confirm, nothing is written.
 * 2. Forward, and wait for the end of S3's answer: a copy or a completion is done only then.
 * 3. Release: the owners, which may have changed, drop the objects again. Only then does the client get its answer.
 */
export class Write {
  private readonly id = randomUUID();
  private readonly confirmation: Confirmation;
  private stopExtending = (): void => {};
  private extension: Promise<void> | undefined;
  private mayRunAgain = false;

  constructor(
    private readonly scope: Scope,
    view: FleetView,
    private readonly context: Context,
  ) {
    this.confirmation = new Confirmation(view, context);
  }

  /** The signal cancels the write only until it is forwarded. After that it always runs through to the release. */
  async run({ signal, ...request }: UpstreamRequest): Promise<HttpResponse> {
    throwIfCancelled(signal);
    await this.hold();
    let response: UpstreamResponse;
    let body: AsyncIterator<Buffer>;
    let begun: { chunks: Buffer[]; ended: boolean };
    try {
      throwIfCancelled(signal);
      response = await this.context.upstream.send(request);
      body = response.body[Symbol.asyncIterator]();
      begun = await this.readWhilePatient(body);
    } catch (error) {
      // Any other S3Error is about the client's body. We held its last bytes back, so the store wrote nothing.
      const didNotRun =
        error instanceof UpstreamError ? !error.mayHaveRun : error instanceof S3Error || error instanceof Cancelled;
      await (didNotRun ? this.release().catch(() => {}) : this.letHoldRunOut());
      throw error;
    }
    const { status, headers } = response;
    this.mayRunAgain = response.mayRunAgain === true;
    if (!begun.ended)
      return { status, headers, body: (write) => this.relayAllButLast(status, begun.chunks, body, write) };
    const whole = Buffer.concat(begun.chunks);
    await this.finish(status, whole);
    return { status, headers, body: whole };
  }

  private async hold(): Promise<void> {
    await this.confirmation.confirm(this.scope, this.id, HOLD_MS);
    const { names } = this.scope;
    if (names.length === 0) return;
    this.stopExtending = every(this.context.clock, HOLD_MS / EXTENSIONS_PER_HOLD, () => {
      // The release is what prevents stale reads, so a failed extension does not stop the write.
      this.extension = this.confirmation.confirm({ names, prefixes: [] }, this.id, HOLD_MS).catch(() => {});
      return this.extension;
    });
  }

  private async release(holdMs = 0, succeeded = false): Promise<void> {
    this.stopExtending();
    await this.extension;
    await this.confirmation.confirm({ ...this.scope, created: this.scope.created && succeeded }, this.id, holdMs);
  }

  /** A 200 with an error in its body may still report some changes as done, so it too waits for the release. */
  private finish(status: number, answer: Buffer): Promise<void> {
    if (UNCERTAIN_STATUSES.includes(status)) return this.letHoldRunOut();
    const mayStillRun = [errorCodeOf(answer), ...deleteErrorCodesOf(answer)].includes(LATE_FAILURE);
    return this.release(mayStillRun || this.mayRunAgain ? HOLD_MS : 0, status < 300);
  }

  /**
   * For a write that may still happen: keeps the objects held until HOLD_MS has passed. A failure to confirm is
   * ignored, because the client gets an error either way.
   */
  private letHoldRunOut(): Promise<void> {
    return this.release(HOLD_MS).catch(() => {});
  }

  private async readWhilePatient(body: AsyncIterator<Buffer>): Promise<{ chunks: Buffer[]; ended: boolean }> {
    const { clock } = this.context;
    const deadline = clock.now() + ANSWER_PATIENCE_MS;
    const chunks: Buffer[] = [];
    for (let bytes = 0; chunks.length < 2 || (bytes < MAX_ANSWER_BYTES && clock.now() < deadline); ) {
      const next = await body.next();
      if (next.done) return { chunks, ended: true };
      chunks.push(next.value);
      bytes += next.value.length;
    }
    return { chunks, ended: false };
  }

  /** The client treats the write as done only when the last chunk arrives, so only that one waits for the release. */
  private async relayAllButLast(
    status: number,
    chunks: Buffer[],
    rest: AsyncIterator<Buffer>,
    write: WriteChunk,
  ): Promise<void> {
    const answer = [...chunks];
    let bytes = answer.reduce((sum, chunk) => sum + chunk.length, 0);
    let clientHasGone = false;
    try {
      for (let next = await rest.next(); !next.done; next = await rest.next()) {
        if (bytes < MAX_ANSWER_BYTES) answer.push(next.value);
        bytes += next.value.length;
        // S3 finishes the write even if the client has gone, so we must keep reading too.
        const ready = Buffer.concat(chunks.splice(0, chunks.length, next.value));
        if (!clientHasGone)
          clientHasGone = await write(ready).then(
            () => false,
            () => true,
          );
      }
    } catch (error) {
      await this.letHoldRunOut();
      throw error;
    }
    await this.finish(status, Buffer.concat(answer));
    await write(Buffer.concat(chunks));
  }
}
