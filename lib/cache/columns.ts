/**
 * A stored entry is a small integer, reused when the entry leaves, and each part of the cache keeps what it knows of
 * entries in columns. That takes half the memory of an object for each entry, and spares the garbage collector.
 */
export type Slot = number;
export const NO_SLOT: Slot = -1;

/** What the cache spends on an entry besides its key and value, with expiry on and its tables at their emptiest. */
export const ENTRY_OVERHEAD_BYTES = 224;

type Numbers = Uint8Array | Int32Array | Float64Array;

let columnsMade = 0;

/** A number for every slot. It grows as slots are written, so a column that is never written costs nothing. */
export class Column {
  readonly #kind: new (
    length: number,
  ) => Numbers;
  #cells: Numbers;
  /** It differs between columns, so that they grow at different sizes and their copying is not one long pause. */
  readonly #headStart = 16 + (columnsMade++ % 16) / 2;

  constructor(kind: new (length: number) => Numbers) {
    this.#kind = kind;
    this.#cells = new kind(0);
  }

  get(slot: Slot): number {
    return this.#cells[slot] ?? 0;
  }

  set(slot: Slot, value: number): void {
    if (slot >= this.#cells.length) this.#grow(slot);
    this.#cells[slot] = value;
  }

  #grow(slot: Slot): void {
    const cells = new this.#kind(Math.ceil((slot + this.#headStart) * 1.5));
    cells.set(this.#cells);
    this.#cells = cells;
  }
}

/** Ties slots into lists. A slot is in at most one of the lists that share their links. */
export class Links {
  readonly older = new Column(Int32Array);
  readonly newer = new Column(Int32Array);
}

/** A FIFO of slots, any of which can leave in constant time. */
export class List {
  oldest = NO_SLOT;
  #newest = NO_SLOT;
  readonly #links: Links;

  constructor(links: Links) {
    this.#links = links;
  }

  get isEmpty(): boolean {
    return this.oldest === NO_SLOT;
  }

  push(slot: Slot): void {
    this.#join(this.#newest, slot);
    this.#join(slot, NO_SLOT);
  }

  remove(slot: Slot): void {
    this.#join(this.#links.older.get(slot), this.#links.newer.get(slot));
  }

  /** The list must not change meanwhile. */
  *[Symbol.iterator](): Generator<Slot> {
    for (let slot = this.oldest; slot !== NO_SLOT; slot = this.#links.newer.get(slot)) yield slot;
  }

  #join(older: Slot, newer: Slot): void {
    if (older === NO_SLOT) this.oldest = newer;
    else this.#links.newer.set(older, newer);
    if (newer === NO_SLOT) this.#newest = older;
    else this.#links.older.set(newer, older);
  }
}
