// What every bucket of the store holds.
import { KiB, MiB } from '../../lib/memory/bytes.ts';

export interface Folder {
  name: string;
  count: number;
  size: number;
}

export const FOLDERS = {
  large: { name: 'large', count: 15, size: 256 * MiB },
  medium: { name: 'medium', count: 1, size: 64 * MiB },
  modest: { name: 'modest', count: 1, size: 8 * MiB },
  few: { name: 'few', count: 100, size: 32 * KiB },
  many: { name: 'many', count: 500, size: 32 * KiB },
} satisfies Record<string, Folder>;

/** `test/rig/install tpch` makes these files. They are in every bucket too, under `tpch/`. */
export const TPCH_FOLDER = '.cache/tpch';

export function keyOf({ name }: Folder, index = 0): string {
  return `${name}/${String(index).padStart(4, '0')}`;
}
