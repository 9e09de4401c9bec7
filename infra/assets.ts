import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** A folder that scripts/bundle.ts has built. This module may run from infra/, or from anywhere in dist/. */
export function bundlePath(name: 'lambda' | 'image'): string {
  let root = dirname(fileURLToPath(import.meta.url));
  while (!existsSync(join(root, 'package.json')) && root !== dirname(root)) root = dirname(root);
  const path = join(root, 'dist', name);
  if (!existsSync(path)) throw new Error(`${path} is missing: run "npm run build" in ${root}`);
  return path;
}
