import { expect, test } from 'vitest';
import { type History, judge, type Read, type Write } from './history.ts';

/** Write 1 is long done. Write 2 begins at 100, and the store carries it out at 200. */
function faultsOf(reads: Read[], second: Partial<Write> = {}, more: Partial<History> = {}) {
  const history: History = {
    writes: [
      { id: 1, what: 'PUT', began: 0, ended: 2, status: 200 },
      { id: 2, what: 'PUT', began: 100, ...second },
    ],
    versions: [version(1, 1), version(2, 200)],
    reads,
    ownerChanges: [],
    ...more,
  };
  return judge(history).map(({ kind }) => kind);
}

const version = (write: number, storedAt: number) => ({ key: 'k', write, etag: `v${write}`, storedAt });
const deletion = (write: number, storedAt: number) => ({ ...version(write, storedAt), etag: undefined });
/** With no write, it found no object. */
const read = (write: number | undefined, began: number, ended = began + 10): Read => ({
  key: 'k',
  what: 'GET',
  began,
  ended,
  etag: write === undefined ? undefined : `v${write}`,
  write,
});
const listing = (write: number, began: number) => ({ ...read(write, began), write: undefined, isListing: true });
const changeOf = (key: string | undefined, from: number, to = from) => ({ ownerChanges: [{ key, from, to }] });
const ACKNOWLEDGED = { ended: 300, status: 200 };

test('a read that overlaps the moment of a write may return either version', () => {
  expect(faultsOf([read(1, 50), read(2, 190, 210), read(1, 195, 400), read(2, 310)], ACKNOWLEDGED)).toEqual([]);
});

test('a read or a listing that misses an acknowledged write is stale, whatever befell its owner', () => {
  expect(faultsOf([read(1, 310), listing(1, 320)], ACKNOWLEDGED)).toEqual(['stale', 'stale listing']);
  expect(faultsOf([read(1, 310)], ACKNOWLEDGED, changeOf('k', 150))).toEqual(['stale']);
});

test('once a read has returned a version, a later one may not go back, though the write never succeeds', () => {
  expect(faultsOf([read(2, 210), read(1, 230)], { ended: 205, status: 503 })).toEqual(['backwards']);
  expect(faultsOf([listing(2, 210), read(1, 230)])).toEqual(['backwards']);
  expect(faultsOf([read(2, 210, 240), read(1, 230)])).toEqual(['unheld']);
});

test.each([
  ['restarts between the start of the write and the store', changeOf('k', 150), []],
  ['changed so lately that the former one may have taken the hold', changeOf('k', 50, 120), []],
  ['changed before the write', changeOf('k', 20, 90), ['backwards']],
  ['changes after the store has the write', changeOf('k', 205), ['backwards']],
  ['is that of another key', changeOf('other', 150), ['backwards']],
  ['is that of the listings', changeOf(undefined, 150), ['backwards']],
])('a read may go back only if the hold was lost: the owner %s', (_, change, faults) => {
  expect(faultsOf([read(2, 210), read(1, 230)], {}, change)).toEqual(faults);
});

test('a listing depends on the owner of the listings', () => {
  const reads = [read(2, 210), listing(1, 230)];
  expect(faultsOf(reads, {}, changeOf(undefined, 150))).toEqual([]);
  expect(faultsOf(reads, {}, changeOf('k', 150))).toEqual(['backwards listing']);
});

test.each([
  [14_000, ['backwards']],
  [16_000, []],
])('a hold may have run out if the store takes %i ms', (storedAt, faults) => {
  const versions = [version(1, 1), version(2, storedAt)];
  expect(faultsOf([read(2, 20_000), read(1, 21_000)], {}, { versions })).toEqual(faults);
});

test('a lost hold does not excuse missing the write before it', () => {
  expect(faultsOf([read(undefined, 230)], {}, changeOf('k', 150))).toEqual(['stale']);
});

test('a 404 needs a deletion that is new enough, and is then a version like any other', () => {
  const versions = [version(1, 1), deletion(2, 200)];
  expect(faultsOf([read(undefined, 150)], {}, { versions })).toEqual(['stale']);
  expect(faultsOf([read(undefined, 210), read(1, 230)], {}, { versions })).toEqual(['backwards']);
});

test('old metadata is stale, though a copy has kept the ETag', () => {
  const versions = [version(1, 1), { ...version(2, 200), etag: 'v1' }];
  expect(faultsOf([read(1, 310), listing(1, 320)], ACKNOWLEDGED, { versions })).toEqual(['stale']);
});

test('a read may not return what the store never had, or did not have yet', () => {
  expect(faultsOf([read(2, 150), read(3, 250)])).toEqual(['invented', 'invented']);
});

test('an answer to a write has to be true', () => {
  expect(faultsOf([], { ended: 150, status: 200 })).toEqual(['lost write']);
  expect(faultsOf([], { ended: 300, status: 412 })).toEqual(['refused write']);
});

test('mixed bytes and a cut hit are faults', () => {
  expect(faultsOf([{ ...read(1, 50), isMixed: true, isCutHit: true }])).toEqual(['mixed', 'cut hit']);
});
