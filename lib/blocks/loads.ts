import type { Signal } from '../async/cancellation.ts';
import type { Clock } from '../async/clock.ts';
import { overlap, type Span } from '../s3/range.ts';
import type { Blocks } from './blocks.ts';
import { type Piece, Trouble } from './contents.ts';
import { type BlockSource, pageAt, sameLayout, toPages } from './layout.ts';
import { Load, type Source, type Supply } from './load.ts';
import { gapsIn, runsOf } from './runs.ts';

/**
 * The loads of one process. Readers of the same bytes share one, whichever source it is from. Each call names the
 * sources that it may use, in the order in which to ask them.
 */
export class Loads {
  size = 0;
  private readonly byName = new Map<string, Set<Load>>();

  constructor(
    private readonly blocks: Blocks,
    private readonly clock: Clock,
  ) {}

  /** The bytes of a span within one block, from memory or else from the first source that has them. */
  async read(
    of: BlockSource,
    span: Span,
    sources: readonly Source[],
    signal: Signal | undefined,
    aheadEnd = span.end,
  ): Promise<Piece | Trouble> {
    const { blocks } = this;
    const pin = blocks.pin(of);
    pin.move(span);
    try {
      for (let [left, fetched] = [sources, false]; ; ) {
        const data = blocks.read(of, span);
        if (data) return { data, fetched };
        const [gap = span] = gapsIn(span, blocks.runsInMemory(of, span));
        const load = this.bringing(of, gap.start, left) ?? this.begin(of, toPages(of, gap), left);
        if (!load) return new Trouble('failed');
        // If this reader's own read-ahead has used up the budget, exceed it. Otherwise it would wait for itself.
        const need = blocks.keepsForMisses(of, { start: span.end, end: aheadEnd }) ? 'any' : 'budget';
        await load.reach(gap.start, need, signal);
        fetched ||= load.fetched;
        if (load.next > gap.start) continue;
        if (load.failure instanceof Trouble) return load.failure;
        if (load.failure === 'lacking') left = left.filter(({ kind }) => kind !== load.source.kind);
        this.claim(of, load.coming, left);
      }
    } finally {
      pin.release();
    }
  }

  /** Sees to it that a run of pages is on its way, and returns the loads that bring it. */
  claim(of: BlockSource, run: Span, sources: readonly Source[]): Load[] {
    const loads = this.of(of).filter((load) => overlap(load.coming, run) > 0 && !load.isSlowFor(run.start));
    for (const load of loads) load.claim(run.start);
    for (const gap of gapsIn(run, runsOf(loads.map(({ coming }) => coming)))) {
      for (let { start } = gap; start < gap.end; ) {
        const load =
          this.of(of).find((it) => it.claimed === start && it.goesOn) ??
          this.begin(of, { start, end: gap.end }, sources);
        if (!load) break;
        loads.push(load);
        load.claim(gap.end);
        start = Math.max(load.coming.end, pageAt(of, start).end);
      }
    }
    return loads;
  }

  /** Takes a supply that is on its way already. */
  add(of: BlockSource, source: Source, supply: Supply): Load {
    const load = new Load(of, source, supply, this.blocks, this.clock);
    const loads = this.byName.get(of.name) ?? new Set();
    this.byName.set(of.name, loads.add(load));
    this.size++;
    load.onEnd(() => {
      this.size--;
      if (loads.delete(load) && loads.size === 0) this.byName.delete(of.name);
    });
    return load;
  }

  of(content: BlockSource): Load[] {
    return [...(this.byName.get(content.name) ?? [])].filter((load) => sameLayout(load.of, content));
  }

  close(): void {
    for (const loads of this.byName.values()) for (const load of loads) load.end(new Trouble('failed'));
  }

  /** The load that is nearest to this byte, among those that bring it. */
  bringing(of: BlockSource, offset: number, sources: readonly Source[]): Load | undefined {
    const brings = ({ coming, source }: Load): boolean =>
      coming.start <= offset && offset < coming.end && sources.some(({ kind }) => kind === source.kind);
    return this.of(of)
      .filter(brings)
      .sort((a, b) => b.next - a.next)[0];
  }

  private begin(of: BlockSource, run: Span, sources: readonly Source[]): Load | undefined {
    for (const source of sources) {
      const supply = source.supply(of, run);
      if (!supply) continue;
      const load = this.add(of, source, supply);
      load.claim(supply.end);
      return load;
    }
    return undefined;
  }
}
