import type { System } from '../rig/system.ts';

export const SHAPES = [
  { shape: 'a lone server', nodes: 0, env: {} },
  { shape: 'three nodes', nodes: 3, env: {} },
  { shape: 'a node and a front end with no copies', nodes: 1, env: { CACHE_LOCAL_SIZE_BYTES: '0' } },
];

export const FROM_START = { headers: { range: 'bytes=0-' } };
export const times = <T>(count: number, make: (i: number) => T) => Array.from({ length: count }, (_, i) => make(i));

export async function cachedBytes({ view }: System) {
  const stats = await Promise.all((view.current?.nodes ?? []).map((node) => view.peers.get(node).stats(0)));
  return stats.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
}
