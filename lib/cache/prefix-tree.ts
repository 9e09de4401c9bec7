interface Branch<V> {
  /** The text between the parent and this branch. */
  label: string;
  value: V | undefined;
  /** By the first character of their labels. Below the root, a branch with no value has at least two. */
  children: Map<number, Branch<V>> | undefined;
}

/** A map from text that also answers questions about prefixes. Each call costs its argument's length, at any size. */
export class PrefixTree<V> {
  readonly #root: Branch<V> = { label: '', value: undefined, children: undefined };

  get(key: string): V | undefined {
    const { path, depth } = this.#descend(key);
    return depth === key.length ? path.at(-1)?.value : undefined;
  }

  /** The values of the keys that `text` starts with, shortest key first. */
  above(text: string): V[] {
    const values: V[] = [];
    for (const { value } of this.#descend(text).path) if (value !== undefined) values.push(value);
    return values;
  }

  hasAnyUnder(prefix: string): boolean {
    const { path, depth } = this.#descend(prefix);
    const { value, children } = path.at(-1) as Branch<V>;
    if (depth === prefix.length) return value !== undefined || Boolean(children?.size);
    return children?.get(prefix.charCodeAt(depth))?.label.startsWith(prefix.slice(depth)) ?? false;
  }

  set(key: string, value: V): void {
    let { path, depth } = this.#descend(key);
    let branch = path.at(-1) as Branch<V>;
    const rival = branch.children?.get(key.charCodeAt(depth));
    if (rival) {
      let shared = 1;
      while (rival.label.charCodeAt(shared) === key.charCodeAt(depth + shared)) shared++;
      branch = adopt(branch, { label: rival.label.slice(0, shared), value: undefined, children: undefined });
      rival.label = rival.label.slice(shared);
      adopt(branch, rival);
      depth += shared;
    }
    if (depth === key.length) branch.value = value;
    else adopt(branch, { label: key.slice(depth), value, children: undefined });
  }

  delete(key: string): void {
    const { path, depth } = this.#descend(key);
    if (depth < key.length) return;
    let branch = path.pop() as Branch<V>;
    branch.value = undefined;
    for (let parent = path.pop(); parent && branch.value === undefined; branch = parent, parent = path.pop()) {
      const [only, second] = branch.children?.values() ?? [];
      if (second) return;
      if (only) {
        only.label = branch.label + only.label;
        adopt(parent, only);
      } else parent.children?.delete(branch.label.charCodeAt(0));
    }
  }

  /** The branches that `text` passes through whole, and how many of its characters they cover. */
  #descend(text: string): { path: Branch<V>[]; depth: number } {
    const path = [this.#root];
    let depth = 0;
    for (let branch = this.#root; depth < text.length; depth += branch.label.length) {
      const child = branch.children?.get(text.charCodeAt(depth));
      if (!child || !text.startsWith(child.label, depth)) break;
      path.push(child);
      branch = child;
    }
    return { path, depth };
  }
}

function adopt<V>(parent: Branch<V>, child: Branch<V>): Branch<V> {
  parent.children ??= new Map();
  parent.children.set(child.label.charCodeAt(0), child);
  return child;
}
