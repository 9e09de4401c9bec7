/**
 * Collects items, and works through them at the end of the turn of the event loop. System calls leave the processor's
 * caches cold, so doing one step for all requests together is much cheaper than doing all steps for each.
 */
export class Batch<Item> {
  private items: Item[] = [];

  /** `work` must not throw. */
  constructor(private readonly work: (items: Item[]) => void) {}

  add(item: Item): void {
    if (this.items.push(item) === 1) setImmediate(this.run);
  }

  private readonly run = (): void => {
    const { items } = this;
    this.items = [];
    this.work(items);
  };
}
