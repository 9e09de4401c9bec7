import type { BlockSource } from '../../../lib/blocks/layout.ts';
import type { FleetView } from '../../../lib/fleet/view.ts';
import type { Span } from '../../../lib/s3/range.ts';
import { ListedOrder } from './listed-order.ts';
import { RepeatedPasses } from './repeated-passes.ts';
import { SuccessiveRanges } from './successive-ranges.ts';

/** Watches reads, and tells the nodes what will probably be read next. They decide whether to fetch it. */
export class Guesser {
  readonly listings: ListedOrder;
  private readonly ranges: SuccessiveRanges;
  private readonly passes: RepeatedPasses;

  constructor(view: FleetView) {
    this.listings = new ListedOrder(view);
    this.ranges = new SuccessiveRanges(view);
    this.passes = new RepeatedPasses(view);
  }

  noteRange(of: BlockSource, span: Span, fetched: boolean): void {
    this.ranges.noteRead(of, span, fetched);
    if (fetched) this.passes.noteMiss(of, span);
  }
}
