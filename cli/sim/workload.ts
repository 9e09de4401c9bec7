import type { Access } from './accesses.ts';
import { seededRandom, zipfSampler } from './random.ts';

export const PATTERNS = ['zipf', 'scan', 'uniform'] as const;

export interface WorkloadOptions {
  numObjects: number;
  minObjectSize: number;
  maxObjectSize: number;
  pattern: (typeof PATTERNS)[number];
  zipfExponent: number;
  oneHitWonderRatio: number;
  numRequests: number;
  seed: number;
}

/** Made-up objects, named by number, and reads of them. Both follow from the seed alone. */
export class Workload {
  /** These two cover the reads that have been drawn so far. */
  uniqueKeys = 0;
  uniqueBytes = 0;

  constructor(private readonly options: WorkloadOptions) {}

  sizeOf(key: string): number {
    const { seed, minObjectSize, maxObjectSize } = this.options;
    const draw = seededRandom(seed, Number(key) + 1)();
    return minObjectSize + Math.floor(draw * (maxObjectSize - minObjectSize + 1));
  }

  *reads(): Generator<Access & { size: number }, void> {
    const { numObjects, numRequests, oneHitWonderRatio, seed } = this.options;
    const random = seededRandom(seed);
    const pick = this.picker(random);
    const seen = new Uint8Array(numObjects);
    let nextWonder = numObjects;
    this.uniqueKeys = this.uniqueBytes = 0;
    for (let i = 0; i < numRequests; i++) {
      const id = random() < oneHitWonderRatio ? nextWonder++ : pick();
      const key = String(id);
      const size = this.sizeOf(key);
      if (!seen[id]) {
        this.uniqueKeys++;
        this.uniqueBytes += size;
      }
      if (id < numObjects) seen[id] = 1;
      yield { kind: 'read', key, size, bytesRead: size };
    }
  }

  private picker(random: () => number): () => number {
    const { pattern, numObjects, zipfExponent } = this.options;
    if (pattern === 'zipf') return zipfSampler(numObjects, zipfExponent, random);
    if (pattern === 'uniform') return () => Math.floor(random() * numObjects);
    let position = 0;
    return () => position++ % numObjects;
  }
}
