import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { seededRandom } from '../../cli/sim/random.ts';
import { inTimeOrder } from '../../cli/sim/trace/time-order.ts';
import { MiB } from '../../lib/memory/bytes.ts';
import { temporaryFolder } from '../rig/folder.ts';
import { report, saved, sim } from './sim.ts';

const replay = (content: string | Buffer, ...flags: string[]) => report('--trace', saved(content), ...flags);
const times = (count: number, make) => Array.from({ length: count }, (_, i) => make(i));

const USUAL = {
  minute: 0,
  bucket: 'photos',
  operation: 'REST.GET.OBJECT',
  key: 'a',
  status: 200,
  sent: 100,
  size: 100,
};
const request = (fields = {}) => ({ ...USUAL, query: '', ...fields });
const clock = ({ minute }) => `10:${String(minute).padStart(2, '0')}:00`;
const stamp = (r) => `06/Feb/2025:${clock(r)} +0000`;
const uri = (r) => `GET /${r.key}${r.query} HTTP/1.1`;

function line(fields = {}) {
  const r = request(fields);
  const outcome = `${r.status} - ${r.sent ?? '-'} ${r.size ?? '-'}`;
  const quoted = r.operation.startsWith('BATCH') ? '-' : `"${uri(r)}"`;
  return `${'f'.repeat(64)} ${r.bucket} [${stamp(r)}] 192.0.2.3 - ID ${r.operation} ${r.key ?? '-'} ${quoted} ${outcome} 7 6 "-" "a "b" c" -\n`;
}

function athena(requests) {
  const rows = requests.map((r) =>
    [r.bucket, stamp(r), r.operation, r.key ?? '-', `""${uri(r)}""`, r.status, r.sent, r.size]
      .map((value) => (value === null ? '' : `"${value}"`))
      .join(),
  );
  const header =
    '"bucket_name","requestdatetime","operation","key","request_uri","httpstatus","bytessent","objectsize"';
  return `${[header, ...rows].join('\n')}\n`;
}

const s3Json = (r) => ({
  ...{ schema_version_id: 'V_1_0', bucket_name: r.bucket, request_time: `2025-02-06T${clock(r)}.000Z` },
  ...{ operation: r.operation, key_name: r.key, request_uri: uri(r), user_agent: 'a "}{" \\' },
  ...{ http_status: r.status, bytes_sent_size: r.sent, object_size: r.size },
});
const jsonLines = (records) => records.map((record) => `${JSON.stringify(record)}\n`).join('');

const CLOUDFRONT = 'arn:aws:iam::cloudfront:user/CloudFront Origin Access Identity E1TEST';

const MIXED = [
  ...[{}, {}, { status: 206, sent: 10 }, { query: '?versionId=1' }],
  ...[{ operation: 'REST.PUT.OBJECT', sent: null }, {}],
  ...[{ operation: 'REST.PUT.OBJECT', status: 403, size: null }, {}],
  ...[{ operation: 'BATCH.DELETE.OBJECT', status: 204, sent: null, size: null }, { status: 404, size: null }, {}],
  ...[
    { operation: 'REST.HEAD.OBJECT', sent: null },
    { status: 304, sent: null },
  ],
  { operation: 'REST.GET.BUCKET', key: null, sent: 900, size: null },
].map((fields, minute) => request({ minute, ...fields }));

describe('an S3 access log', () => {
  it.each<[string, string | Buffer]>([
    ['as text', MIXED.map(line).join('')],
    ['with CloudFront as the requester', MIXED.map(line).join('').replaceAll(' - ID ', ` ${CLOUDFRONT} ID `)],
    ['in UTF-16 with CRLF', Buffer.from(`\ufeff${MIXED.map(line).join('\r\n')}`, 'utf16le')],
    ["as Athena's CSV, in any order", athena(MIXED.toReversed())],
    ['as lines of JSON', jsonLines(MIXED.map(s3Json))],
    [
      'as JSON after the time that an export adds',
      jsonLines(MIXED.map(s3Json)).replace(/^\{/gm, '2025-02-06T10:00Z {'),
    ],
    ['as a JSON array', JSON.stringify(MIXED.map(s3Json), null, 2)],
  ])('counts reads, HEADs and 304s, and drops keys on writes, %s', async (_, content) => {
    expect(await replay(content)).toMatchObject({
      ...{ requests: 9, hits: 5, byteHitRatio: 210 / 610, rangedReads: 1, metadataReads: 2 },
      ...{ writes: 2, otherRecords: 3, skippedLines: 0 },
    });
  });

  it("is read from only four of Athena's columns", async () => {
    const rows = [
      'REST.GET.OBJECT,a,200,5',
      'REST.GET.BUCKET,-,200,',
      'REST.PUT.OBJECT,a,200,5',
      'REST.GET.OBJECT,a,200,5',
    ];
    const result = await replay(`operation,key,httpstatus,objectsize\n${rows.join('\n')}\n`);
    expect(result).toMatchObject({ requests: 2, hits: 0, writes: 1, otherRecords: 1 });
  });

  it('expires entries by its own times, when given a TTL', async () => {
    const log = [0, 1, 9].map((minute) => line({ minute })).join('');
    expect([(await replay(log)).hits, (await replay(log, '--cache-ttl-secs', '2m')).hits]).toEqual([2, 1]);
  });
});

describe('ranges that a log hides', () => {
  const download = (key: string, part = 8 * MiB, size = 64 * MiB) =>
    times(Math.ceil(size / part), (i) => line({ key, status: 206, sent: Math.min(part, size - i * part), size })).join(
      '',
    );
  const roomy = ['--cache-max-size', '1GiB'];

  it.each([8 * MiB, 5_000_000])(
    'get no hits at the low bound if each object is read once, in parts of %i',
    async (part) => {
      const result = await replay(times(5, (i) => download(`k${i}`, part)).join(''), ...roomy);
      expect(result.hitRatio).toBe(0);
      expect(result.hitRatioAtBest).toBeGreaterThanOrEqual(0.875);
    },
  );

  it('hit in a second download, unless the object was written in between', async () => {
    expect((await replay(download('a') + download('a'), ...roomy)).hitRatio).toBe(0.5);
    const put = line({ operation: 'REST.PUT.OBJECT' });
    expect((await replay(download('a') + put + download('a'), ...roomy)).hitRatio).toBe(0);
  });

  it('hit at best if one range of an object larger than the cache is hot', async () => {
    const log = line({ status: 206, sent: 65_536, size: 10_000 * MiB }).repeat(200);
    const flags = ['--sweep', '8MiB', '--svg', join(temporaryFolder(), 'chart.svg')];
    const bounds = { hitRatio: 0, hitRatioAtBest: 0.995 };
    expect(await replay(log, ...flags)).toMatchObject({ ...bounds, hiddenRanges: 200, sweep: [bounds] });
    expect((await sim('--trace', saved(log), ...flags)).out).toMatch(/At best +99\.5%.*low bound.*Hits at best/s);
  });
});

describe('CloudTrail data events', () => {
  const event = (minute: number, eventName: string, bytesTransferredOut = 0, rest = {}) => ({
    ...{ eventTime: `2025-02-06T${clock({ minute })}Z`, eventSource: 's3.amazonaws.com', eventName },
    ...{ requestParameters: { bucketName: 'photos', key: 'a' }, additionalEventData: { bytesTransferredOut } },
    ...{ resources: [{ type: 'AWS::S3::Object' }], ...rest },
  });
  const Records = [
    ...[event(3, 'GetObject', 100), event(0, 'GetObject', 100), event(1, 'GetObject', 100), event(2, 'PutObject')],
    ...[event(4, 'HeadObject'), event(5, 'GetObject', 243, { errorCode: 'AccessDenied' })],
    event(6, 'ListBuckets', 0, { requestParameters: null }),
  ];

  it.each([gzipSync(JSON.stringify({ Records })), JSON.stringify({ Records }, null, 4), jsonLines(Records)])(
    'are read in the order of their times (%#)',
    async (content) => {
      expect(await replay(content)).toMatchObject({
        requests: 4,
        hits: 2,
        writes: 1,
        otherRecords: 2,
        skippedLines: 0,
      });
    },
  );

  it('are read from a file of many chunks, and large reads are taken for parts', async () => {
    const parts = JSON.stringify({ Records: times(1000, () => event(0, 'GetObject', 8 * MiB)) });
    const result = await replay(parts, '--cache-max-size', '64MiB');
    expect(result).toMatchObject({ requests: 1000, hitRatio: 0, hitRatioAtBest: 0.999, skippedLines: 0 });
  });
});

describe('several files', () => {
  it('are replayed in the order of time, from a folder or from a list', async () => {
    const folder = temporaryFolder();
    const files = ['x', 'y'].map((bucket, offset) => {
      mkdirSync(join(folder, bucket));
      const log = times(3, (i) => line({ bucket, minute: 10 * i + offset })).join('');
      return saved(gzipSync(log), join(folder, bucket, 'log'));
    });
    saved('', join(folder, 'empty'));
    // One after the other, the second bucket's reads would all come at the last time of the first, and hit.
    for (const paths of [[folder], files])
      expect(await report('--trace', ...paths, '--cache-ttl-secs', '5m')).toMatchObject({ requests: 6, hits: 0 });
  });

  it('are sorted through temporary files when they do not fit in memory, and ties keep their order', async () => {
    const random = seededRandom(1);
    const accesses = times(5003, (i) => ({ kind: 'read', key: `é${i}`, time: Math.floor(random() * 300) }));
    const sorted = [];
    const source = async (visit) => accesses.forEach(visit);
    await inTimeOrder(source, { inMemory: 100, mergedAtOnce: 3 })((access) => sorted.push(access));
    expect(sorted).toEqual(accesses.toSorted((a, b) => a.time - b.time));
  });
});

describe('faults in a log', () => {
  it('are skipped and counted, each with its place and cause', async () => {
    const folder = temporaryFolder();
    saved(line().replace(' REST', '  REST') + line() + line() + line().slice(0, 80), join(folder, '1'));
    saved(line() + line().slice(0, line().indexOf('0 7 6')), join(folder, '2'));
    saved(`${jsonLines([s3Json(request())]).slice(0, 70)}\n${jsonLines([s3Json(request())])}oops\n`, join(folder, '3'));
    saved(athena([request({ size: 'big' }), request(), request()]).slice(0, -4), join(folder, '4'));
    saved('Logs, 2025\nSee the wiki.\n', join(folder, 'README'));
    saved('Ask before deleting.\n', join(folder, 'notes.txt'));
    const { out, err } = await sim('--trace', folder, '--json');
    expect(JSON.parse(out)).toMatchObject({ requests: 5, hits: 4, skippedLines: 7, skippedFiles: 2 });
    expect(err.replaceAll(`Skipped ${folder}/`, '').trim().split('\n')).toEqual([
      '1, line 1: there are two spaces before the operation.',
      '1, line 4: the line is cut short in the time.',
      '2, line 2: the line is cut short in the object size.',
      '3, line 1: the JSON record is cut short.',
      '3, line 3: the line is not a JSON record.',
      expect.stringMatching(/^4, line 2: the size "big"/),
      '4, line 4: the row is cut short.',
      'README: it is a document, and not a trace.',
      expect.stringMatching(/^notes.txt: expected a header/),
    ]);
  });

  it('cost only their row if the first status of a CSV is bad', async () => {
    const rows = ['n/a', 200, 404].map((status) => request({ status }));
    expect(await replay(athena(rows))).toMatchObject({ requests: 1, otherRecords: 1, skippedLines: 1 });
  });

  it('stop the run when there are many', async () => {
    const bad = line().replace(' 200 ', ' OK ').repeat(20);
    await expect(replay(line().repeat(20) + bad)).rejects.toThrow(
      /20 of 40 lines cannot be read.*line 21: expected the/,
    );
    expect((await replay(line().repeat(1000) + bad)).skippedLines).toBe(20);
  });
});
