import { gzipSync } from 'node:zlib';
import { expect, it } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { report, saved, sim } from './sim.ts';

const USUAL = {
  ...{ date: '2025-02-06', time: '10:00:00', 'x-edge-location': 'IAD89-C3', 'sc-bytes': 450, 'cs-method': 'GET' },
  ...{ 'cs(Host)': 'd1.cloudfront.net', 'cs-uri-stem': '/a', 'sc-status': 200, 'cs(User-Agent)': 'A%20browser' },
  ...{ 'cs-uri-query': '-', 'sc-content-len': 100, 'sc-range-start': '-', 'sc-range-end': '-' },
};
const NAMES = Object.keys(USUAL);
const recordsOf = (changes: object[]) => changes.map((it, i) => ({ ...USUAL, time: `10:${10 + i}:00`, ...it }));
const rowsOf = (records: object[], names = NAMES) =>
  records.map((it) => `${names.map((name) => it[name]).join('\t')}\n`);
const w3c = (records: object[], names = NAMES) =>
  `#Version: 1.0\n#Fields: ${names.join(' ')}\n${rowsOf(records, names).join('')}`;
const replay = (content: string | Buffer, ...flags: string[]) => report('--trace', saved(content), ...flags);

const MIXED = recordsOf([
  ...[{}, { 'cs-uri-query': 'fbclid=1', 'sc-bytes': 460 }, { 'cs(Host)': 'd2.cloudfront.net' }],
  ...[{ 'cs-method': 'HEAD' }, { 'sc-status': 304, 'sc-content-len': '-' }],
  ...[{ 'cs-method': 'PUT', 'sc-content-len': 0 }, {}, { 'sc-status': 404 }, { 'sc-status': '000' }],
]);

it.each<[string, string | Buffer]>([
  ['as it is delivered', gzipSync(w3c(MIXED))],
  ['joined from files with other fields', w3c(MIXED.slice(4), NAMES.toReversed()) + w3c(MIXED.slice(0, 4))],
  ['as plain text', `${NAMES.join('\t')}\n${rowsOf(MIXED).join('')}`],
  ['pasted, with spaces and CRLF', w3c(MIXED).replaceAll('\t', '   ').replaceAll('\n', '\r\n')],
  ['as JSON', MIXED.map((record) => JSON.stringify(record)).join('\n')],
])("CloudFront's log is read %s", async (_, content) => {
  expect(await replay(content)).toMatchObject({ requests: 6, hits: 3, writes: 1, otherRecords: 2, skippedLines: 0 });
});

it('has exact ranges, and downloads that were given up', async () => {
  const from = (start: number) => ({ 'sc-status': 206, 'sc-range-start': start, 'sc-range-end': start + 99 });
  const givenUp = { 'sc-content-len': 9 * MiB };
  const log = w3c(recordsOf([from(5 * MiB), from(5 * MiB), from(7 * MiB), givenUp, givenUp, from(3 * MiB)]));
  expect(await replay(log)).toMatchObject({ requests: 6, hits: 2, rangedReads: 6 });
});

it('needs no length, although the bytes that were sent differ with the headers', async () => {
  const log = w3c(recordsOf([{}, { 'sc-bytes': 470 }]), ['sc-bytes', 'cs-uri-stem']);
  expect(await replay(log)).toMatchObject({ requests: 2, hits: 1 });
});

it('runs a TTL on its times, and names a line that is cut', async () => {
  const log = w3c(recordsOf([{}, {}, { time: '11:00:00' }]));
  expect((await replay(log, '--cache-ttl-secs', '2m')).hits).toBe(1);
  expect((await sim('--trace', saved(log.slice(0, -9)))).err).toContain('line 5: the line has 10 fields');
});
