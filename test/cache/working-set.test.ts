import { describe, expect, it } from 'vitest';
import { WorkingSet } from '../../lib/telemetry/working-set.ts';

describe('the working set', () => {
  it.each([1, 100, 10_000, 200_000])('estimates %i keys and their bytes within 3%%, ignoring repeats', (keys) => {
    const set = new WorkingSet();
    let bytes = 0;
    for (let i = 0; i < keys; i++) {
      const size = 1000 + (i % 64) * 1000;
      bytes += size;
      set.add(`bucket/photos/${i}.jpg`, size);
      set.add(`bucket/photos/${i >> 1}.jpg`, size);
    }
    expect(Math.abs(set.uniqueKeys / keys - 1)).toBeLessThan(0.03);
    expect(Math.abs(set.uniqueBytes / bytes - 1)).toBeLessThan(0.03);
  });
});
