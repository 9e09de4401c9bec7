import { mix } from '../hashing/mix.ts';
import { identityOf } from '../net/node-entry.ts';

/**
 * Consistent hashing by highest random weight: every node draws a number for a key, and the highest wins. That spreads
 * keys as evenly as chance allows with no virtual nodes, and a node that joins or leaves moves only its own share.
 *
 * Front ends and nodes of different releases must agree on owners, so these functions can never change.
 */
export class Ring {
  readonly nodes: readonly string[];
  private readonly seeds: Int32Array;

  constructor(nodes: readonly string[]) {
    // Sorted, so that ties do not depend on the order of the list, or on the address of a named node.
    this.nodes = nodes.toSorted((a, b) => (identityOf(a) < identityOf(b) ? -1 : 1));
    this.seeds = Int32Array.from(this.nodes, (node) => mix(fnv1a(identityOf(node))));
  }

  /** The node for one stripe (run of blocks) of an object. The node for stripe 0 is the object's owner. */
  nodeFor(name: string, stripe = 0): string | undefined {
    if (this.nodes.length <= 1) return this.nodes[0];
    const point = mix(fnv1a(name) ^ mix(stripe));
    let winner = 0;
    let highest = -1;
    for (let i = 0; i < this.seeds.length; i++) {
      const weight = mix(point ^ (this.seeds[i] as number)) >>> 0;
      if (weight > highest) {
        highest = weight;
        winner = i;
      }
    }
    return this.nodes[winner];
  }
}

function fnv1a(text: string): number {
  let hash = 0x811c9dc5 | 0;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  return hash;
}
