import { Cancellation, type Signal } from '../../lib/async/cancellation.ts';
import { type Piece, Trouble } from '../../lib/blocks/contents.ts';
import { type BlockSource, unitAt } from '../../lib/blocks/layout.ts';
import type { Source, Supply } from '../../lib/blocks/load.ts';
import type { ByteBudget } from '../../lib/memory/byte-budget.ts';
import { requestForSpan, verdictOn } from '../../lib/s3/content.ts';
import { errorCodeOf } from '../../lib/s3/error-document.ts';
import { ARCHIVED } from '../../lib/s3/lifecycle.ts';
import { lengthOf, type Span } from '../../lib/s3/range.ts';
import { splitName } from '../../lib/s3/target.ts';
import { UpstreamError } from '../../lib/s3/upstream/upstream.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { PerStore } from '../../lib/settings/store.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { BodyReader } from './body-reader.ts';
import type { Failures } from './failures.ts';

/** The store as a source of blocks: one request for each run. */
export class FromStore implements Source {
  readonly kind = 'store';
  private readonly rooms: PerStore<ByteBudget>;
  private readonly failures: Failures;
  private readonly context: Context;

  constructor(room: ByteBudget, failures: Failures, settings: Settings, context: Context) {
    this.rooms = new PerStore(settings, ({ share }) => room.part(share));
    this.failures = failures;
    this.context = context;
  }

  /** The same store for a node that is short of memory: one block at a time, asked for only once there is room for it. */
  readonly sparingly: Source = {
    kind: 'store',
    supply: (of, run): Supply => {
      let begun: Supply | undefined;
      const read = (unit: Span): ReturnType<Supply['read']> => {
        begun = this.supply(of, unit);
        return begun.read(unit);
      };
      return { ...unitAt(of, run), room: this.roomFor(of), read, close: () => begun?.close?.() };
    },
  };

  supply(of: BlockSource, run: Span): Supply {
    const unwanted = new Cancellation();
    return this.supplyFrom(of, run, this.request(of, run, unwanted), () => unwanted.cancel());
  }

  /** For a response that was asked for with the object's head, and holds `run`. */
  supplyFrom(
    of: BlockSource,
    { start, end }: Span,
    answer: Promise<BodyReader | Trouble>,
    cancel?: () => void,
  ): Supply {
    return {
      start,
      end,
      room: this.roomFor(of),
      opened: answer.then((body) => (body instanceof Trouble ? body : undefined)),
      read: async (unit): Promise<Piece | Trouble> => {
        const body = await answer;
        if (body instanceof Trouble) return body;
        return body.read(lengthOf(unit)).then((data) => ({ data, fetched: true }), this.troubleOf);
      },
      close(): void {
        void answer.then((body) => body instanceof Trouble || body.close());
        cancel?.();
      },
    };
  }

  private roomFor({ name }: BlockSource): ByteBudget {
    return this.rooms.of(splitName(name).bucket);
  }

  private async request(of: BlockSource, run: Span, signal: Signal): Promise<BodyReader | Trouble> {
    const request = { ...requestForSpan(of, run), signal };
    try {
      const response = await this.context.upstream.send(request);
      const verdict = verdictOn(response, of.content, run);
      if (verdict === 'ok') return new BodyReader(response, lengthOf(run), this.context.metrics);
      if (verdict === 'changed') {
        response.discard();
        return new Trouble(verdict);
      }
      const failure = await this.failures.ofResponse(request, response);
      const isArchived = failure?.body !== undefined && errorCodeOf(failure.body) === ARCHIVED;
      return isArchived ? new Trouble('changed') : new Trouble(verdict, failure);
    } catch (error) {
      return this.troubleOf(error);
    }
  }

  private readonly troubleOf = (error: unknown): Trouble =>
    new Trouble('failed', error instanceof UpstreamError ? this.failures.ofError(error) : undefined);
}
