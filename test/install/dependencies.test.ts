import { readdirSync, readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };

const IMPORT = /(?:^import |from |import\()"((?:@[\w-]+\/)?\w[\w.-]*)[/"]/gm;

it('lists as dependencies exactly the packages that the built files import', () => {
  const files = ['dist', 'dist/chunks'].flatMap((folder) =>
    readdirSync(folder).flatMap((name) => (name.endsWith('.js') ? [`${folder}/${name}`] : [])),
  );
  const imported = files.flatMap((file) => [...readFileSync(file, 'utf8').matchAll(IMPORT)].map(([, name]) => name));
  expect(new Set(imported)).toEqual(new Set(Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies })));
});
