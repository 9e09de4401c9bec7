import { expect, test } from 'vitest';
import { Ring } from '../../lib/fleet/ring.ts';

const KEYS = Array.from({ length: 1000 }, (_, i) => `bucket/photos/2026/${i}.jpg`);
const addresses = (count: number) => Array.from({ length: count }, (_, i) => `10.0.${i % 2}.${10 + i}:7070`);

test('the order of a list does not matter, and the stripes of one object use every node', () => {
  const [ring, reversed] = [new Ring(addresses(5)), new Ring(addresses(5).reverse())];
  const stripes = (of: Ring) => Array.from({ length: 64 }, (_, stripe) => of.nodeFor('bucket/large', stripe));
  expect(stripes(reversed)).toEqual(stripes(ring));
  expect(new Set(stripes(ring)).size).toBe(5);
});

test('owners are the same in every release, because a fleet runs two releases while it is upgraded', () => {
  const ring = new Ring(['a:1', 'b:1', 'c:1', 'd:1']);
  const owners = [
    ...KEYS.slice(0, 24).map((key) => ring.nodeFor(key)),
    ring.nodeFor('bucket/é日😀'),
    ring.nodeFor('bucket/large', 7),
  ];
  expect(owners.map((owner) => owner?.[0]).join('')).toMatchInlineSnapshot(`"dcdacadbddcabddbbbbbacbacb"`);
});

test('nodes with names own the same objects at other addresses', () => {
  const ownersAt = (ports: number[]) => {
    const ring = new Ring(ports.map((port, i) => `worker-${i}@127.0.0.1:${port}`));
    return KEYS.map((key) => ring.nodeFor(key)?.split('@')[0]);
  };
  expect(ownersAt([9003, 41_000, 80])).toEqual(ownersAt([7001, 7002, 7003]));
  expect(new Set(ownersAt([7001, 7002, 7003])).size).toBe(3);
});
