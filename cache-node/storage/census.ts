import { ownTurn } from '../../lib/async/pace.ts';
import { PrefixTree } from '../../lib/cache/prefix-tree.ts';
import type { NodeStats } from '../../lib/fleet/peer.ts';

type Counted = NodeStats['hottest'];

/** The questions that one pass answers. */
interface Pass {
  /** A prefix leaves when a name with it is seen. */
  unseen: PrefixTree<string>;
  unseenCount: number;
  hottestCount: number;
  hottest: Counted;
}

/**
 * Answers the questions that need a look at every cached object. One pass runs at a time, a slice in each turn of the
 * event loop, and all questions that arrive meanwhile share the next.
 */
export class Census {
  private next: Pass | undefined;
  private done: Promise<void> = Promise.resolve();

  constructor(private readonly slices: () => Iterable<Counted>) {}

  async hottest(count: number): Promise<Counted> {
    if (count <= 0) return [];
    const pass = this.join();
    pass.hottestCount = Math.max(pass.hottestCount, count);
    await this.done;
    return pass.hottest.slice(0, count);
  }

  async hasNothingUnder(prefix: string): Promise<boolean> {
    const pass = this.join();
    if (pass.unseen.get(prefix) === undefined) pass.unseenCount++;
    pass.unseen.set(prefix, prefix);
    await this.done;
    return pass.unseen.get(prefix) !== undefined;
  }

  private join(): Pass {
    if (this.next) return this.next;
    const pass: Pass = { unseen: new PrefixTree(), unseenCount: 0, hottestCount: 0, hottest: [] };
    this.next = pass;
    this.done = this.done.then(() => this.run(pass));
    return pass;
  }

  private async run(pass: Pass): Promise<void> {
    this.next = undefined;
    const { unseen, hottestCount } = pass;
    let isFirst = true;
    for (const slice of this.slices()) {
      if (!isFirst) await ownTurn();
      isFirst = false;
      for (const { name } of pass.unseenCount > 0 ? slice : []) {
        for (const prefix of unseen.above(name)) {
          unseen.delete(prefix);
          pass.unseenCount--;
        }
      }
      if (hottestCount > 0) pass.hottest = hottestOf(pass.hottest, slice, hottestCount);
      else if (pass.unseenCount === 0) return;
    }
  }
}

function hottestOf(best: Counted, others: Counted, count: number): Counted {
  const toBeat = best[count - 1]?.reads ?? -1;
  const rivals = others.filter(({ reads }) => reads > toBeat);
  return rivals.length === 0 ? best : [...best, ...rivals].sort((a, b) => b.reads - a.reads).slice(0, count);
}
