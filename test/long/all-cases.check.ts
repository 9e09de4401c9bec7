// Every case of the files of which `npm test` runs only a sample. They are those that import test/rig/long.ts.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe } from 'vitest';

const root = join(import.meta.dirname, '..');
const files = readdirSync(root, { recursive: true, encoding: 'utf8' })
  .filter((file) => file.endsWith('.test.ts') && readFileSync(join(root, file), 'utf8').includes('/rig/long.ts'))
  .sort();

describe.each(files)('%s', (file) => import(join(root, file)));
