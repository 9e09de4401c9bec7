import { expect, test } from 'vitest';
import { CacheableNames, spellingsOf } from '../../lib/s3/spellings.ts';

test.each([
  ['b/', []],
  ['b/a\\c', ['b/a/c']],
  ['b/a\\..\\c', ['b/a/../c', 'b/c']],
  ['b/.a/..b/...', []],
  ['b//a//', ['b/a/', 'b//a/', 'b/a']],
  ['b/a__XLDIR__', ['b/a/']],
  ['b//a__XLDIR__', ['b/a__XLDIR__', 'b//a/', 'b/a/']],
  ['b/a/.', ['b/a', 'b/a/']],
  ['b/a//../c', ['b/c', 'b/a/c']],
  ['b/../other/a', ['b/other/a', 'other/a']],
])('a store may take %s for %j', (name, tidied) => {
  expect(spellingsOf(name)).toEqual([name, ...tidied]);
  expect([new CacheableNames(false).has(name), new CacheableNames(true).has(name)]).toEqual([!tidied.length, true]);
});

test('a write to a folder may change the object of its name, and the folder is cached all the same', () => {
  expect([spellingsOf('b/a/'), new CacheableNames(false).has('b/a/')]).toEqual([['b/a/', 'b/a'], true]);
});
