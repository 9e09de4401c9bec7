import { expect, test } from 'vitest';
import { Ring } from '../../lib/fleet/ring.ts';

const KEYS = Array.from({ length: 100_000 }, (_, i) => `bucket/photos/2026/${i}.jpg`);
const addresses = (count: number) => Array.from({ length: count }, (_, i) => `10.0.${i % 2}.${10 + i}:7070`);

test('each of 3 to 50 nodes is within 10% of even, and the Nth takes about 1/N from the others', () => {
  const ownersAmong = (count: number) => {
    const ring = new Ring(addresses(count));
    return KEYS.map((key) => ring.nodeFor(key) as string);
  };
  let before = ownersAmong(2);
  for (let count = 3; count <= 50; count++) {
    const owners = ownersAmong(count);
    const shares = new Map<string, number>();
    for (const owner of owners) shares.set(owner, (shares.get(owner) ?? 0) + 1);
    const even = KEYS.length / count;
    expect(shares.size).toBe(count);
    expect(Math.max(...[...shares.values()].map((share) => Math.abs(share / even - 1))), `${count} nodes`).toBeLessThan(
      0.1,
    );

    const moved = owners.filter((owner, i) => owner !== before[i]);
    expect([...new Set(moved)]).toEqual(addresses(count).slice(-1));
    expect(Math.abs(moved.length / even - 1)).toBeLessThan(0.1);
    before = owners;
  }
});
