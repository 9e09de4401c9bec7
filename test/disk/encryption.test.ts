import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import type { DiskRecord } from '../../cache-node/storage/disk/format.ts';
import { encryptedFormat } from '../../cache-node/storage/disk/format-2.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { describeSettings } from '../../lib/settings/describe.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { MemoryFiles } from '../rig/memory-folder.ts';
import { newDisk } from './new-disk.ts';
import { askedDuring, readAll, segmentsOf } from './objects.ts';
import { entries, restarting } from './restarting.ts';

const [KEY, OTHER_KEY] = ['0123456789abcdef'.repeat(4), 'f'.repeat(64)];
const recordOf = (key: string, body = Buffer.from('the bytes'), state: DiskRecord['state'] = 'settled') =>
  ({ key, state, meta: '{"a":"header"}', body }) as DiskRecord;

describe('format 2', () => {
  const format = encryptedFormat(KEY);
  const codec = format.codecFor(format.newSalt());
  const withEachByteChanged = (bytes: Buffer) =>
    [...bytes.keys()].map((at) => Buffer.from(bytes.map((byte, i) => (i === at ? byte ^ (1 << (at % 8)) : byte))));

  test.each(['young', 'settled', 'erased'] as const)('a %s record is read only whole, and in its place', (state) => {
    const record = recordOf('b/ä', undefined, state);
    const bytes = Buffer.concat(codec.encode(record, 100));
    expect(codec.decode(bytes, 100)).toEqual(record);
    const cut = [...bytes.keys()].map((length) => bytes.subarray(0, length));
    for (const changed of [...withEachByteChanged(bytes), ...cut]) expect(codec.decode(changed, 100)).toBeUndefined();
    expect(format.codecFor(format.newSalt()).decode(bytes, 100)).toBeUndefined();
    // Neither the message nor the mark can be taken to another place without the other.
    const elsewhere = Buffer.concat(codec.encode(record, 0));
    const mixed = Buffer.concat([elsewhere.subarray(0, 16), bytes.subarray(16)]);
    expect([codec.decode(mixed, 0), codec.decode(mixed, 100)]).toEqual([undefined, undefined]);
  });

  test('a listing is read only whole, and no record passes for one', () => {
    const decode = (bytes: Buffer) => codec.decodeListing(bytes.subarray(0, -32), bytes.subarray(-32), 100);
    const bytes = Buffer.concat(codec.encodeListing(Buffer.from('entries'), 100));
    expect(String(decode(bytes))).toBe('entries');
    for (const changed of withEachByteChanged(bytes)) expect(decode(changed)).toBeUndefined();
    const [, label, ...message] = codec.encode(recordOf('b/a'), 100);
    expect(decode(Buffer.concat([...message, label]))).toBeUndefined();
  });

  // These bytes were written by the first release with this format, and must never change.
  test('stays readable', () => {
    const [released, listing] = [
      format.codecFor('64800178117153756b5ef1bfe1842784e7a2568ce2a269b8'),
      Buffer.from('2onK11z2SQcAAABrb2eKfXA8MAliZQwxi/HKrY2GVzUiNDc+lpVs', 'base64'),
    ];
    const record =
      '21jbaojDEwsohXLXFe1p2CYAAAAWgP/JoDyPmTjnG1CF5gsxcDlYVC8qEX9L7rg1EcWJxBtECpRcxJ8X/BA3GT7Vkkmi8pzOcc0ZfZ0itz9lus1Z4ow=';
    expect(released.decode(Buffer.from(record, 'base64'), 100)).toEqual(recordOf('b/a'));
    expect(String(released.decodeListing(listing.subarray(0, -32), listing.subarray(-32), 100))).toBe('entries');
  });

  test('a place that is written twice, as in a restored snapshot, gets another nonce', () => {
    const [first, second] = [1, 2].map(() => codec.encodeListing(Buffer.from('entries'), 100)[0]);
    expect(first).not.toEqual(second);
  });
});

test.each(['stopped', 'killed'])(
  'an encrypted disk that was %s has its records, their states and its size',
  async (end) => {
    const options = { size: 16 * MiB, key: KEY, files: new MemoryFiles() };
    const first = newDisk(options);
    const records = [0, 1, 300 * KiB, 2 * MiB, 5].map((size, i) => recordOf(`b/${i}`, randomBytes(size), 'young'));
    const settled = records.map((record) => first.disk.put({ ...record }))[1];
    await first.clock.advance(0);
    first.disk.settle(settled);
    first.disk.remove('b/0');
    await (end === 'stopped' ? first.disk.close() : first.clock.advance(0));

    const { disk, clock } = newDisk(options);
    await clock.advance(250);
    const read = await Promise.all(records.map(({ key }) => disk.read(key)));
    expect(read.map((record) => record?.state)).toEqual([undefined, 'settled', 'young', 'young', 'young']);
    for (const i of [1, 2, 3, 4]) expect(read[i].body.equals(records[i].body)).toBe(true);
    // This fills it with files that are a third live, so that the one live record of the first is copied to another.
    const [firstFile] = options.files.files.keys();
    disk.remove('b/2');
    for (let i = 0; i < 300; i++) {
      disk.put(recordOf(`b/more/${i}`, Buffer.alloc(60 * KiB)));
      disk.touch('b/1');
      await clock.advance(0);
      if (i % 3 > 0) disk.remove(`b/more/${i}`);
    }
    expect((await disk.read('b/1')).body).toEqual(records[1].body);
    expect([options.files.files.has(firstFile), disk.stats.faults]).toEqual([false, {}]);
  },
);

describe.concurrent('a server with CACHE_DISK_KEY', () => {
  const SIZES = [100, 60 * KiB, 200 * KiB];

  test('removes files in clear text, and writes files that show nothing and outlast a restart', async (it) => {
    const { system, folder, objects, first, start } = await restarting(it.onTestFinished, SIZES);
    const telltales = [...objects.values()].flatMap((body) => [body.subarray(0, 16), body.subarray(-16)]);
    telltales.push(...[system.bucket, 'secret-name', 'content-type', '"etag"'].map((text) => Buffer.from(text)));
    const readable = () => telltales.filter((it) => segmentsOf(folder).some((path) => readFileSync(path).includes(it)));
    await first.close();
    expect(readable()).toEqual(telltales);

    const second = await start({ CACHE_DISK_KEY: KEY });
    expect(await askedDuring(system, () => readAll(second.client, objects))).toEqual(['GET', 'GET', 'GET']);
    await second.close();
    expect(readable()).toEqual([]);
    expect(system.logs.map(({ msg }) => msg)).toContain(
      'Files on the disk were removed, because they are in clear text and CACHE_DISK_KEY is set',
    );

    const third = await start({ CACHE_DISK_KEY: KEY.toUpperCase() });
    await it.expect.poll(() => entries(third), { timeout: 10_000 }).toBeGreaterThan(SIZES.length);
    expect(await askedDuring(system, () => readAll(third.client, objects))).toEqual(['HEAD', 'HEAD', 'HEAD']);
    expect(JSON.stringify([system.logs, describeSettings(third.settings), segmentsOf(folder)])).not.toMatch(
      new RegExp(KEY.slice(0, 16), 'i'),
    );
  });

  test.for([
    ['another key', OTHER_KEY, 'they were written with another CACHE_DISK_KEY'],
    ['no key', '', 'they are encrypted and CACHE_DISK_KEY is not set'],
  ])('starts empty with %s, and says why', async ([, CACHE_DISK_KEY, why], it) => {
    const { system, folder, objects, first, start } = await restarting(it.onTestFinished, SIZES, {
      CACHE_DISK_KEY: KEY,
    });
    await first.close();
    const files = segmentsOf(folder).length;
    const second = await start({ CACHE_DISK_KEY });
    const warning = { level: 'warn', files, msg: `Files on the disk were removed, because ${why}` };
    await it.expect.poll(() => system.logs, { timeout: 10_000 }).toContainEqual(expect.objectContaining(warning));
    expect(segmentsOf(folder)).toEqual([]);
    expect(await askedDuring(system, () => readAll(second.client, objects))).toEqual(['GET', 'GET', 'GET']);
  });
});

test.each([KEY.slice(1), `${KEY}0`, `${KEY.slice(1)}g`])(
  'a key of another form is refused, and not repeated',
  (key) => {
    expect(() => loadSettings({ CACHE_DISK_KEY: key }, 'node')).toThrow(
      /:\n {2}CACHE_DISK_KEY must be 64 hexadecimal digits, as from openssl rand -hex 32$/,
    );
  },
);
