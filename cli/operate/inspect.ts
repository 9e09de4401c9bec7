import type { ObjectReport } from '../../lib/fleet/operations.ts';
import { type ObjectAddress, objectName, type Params } from '../../lib/s3/target.ts';
import { formatBytes, formatCount, formatDuration, formatQuantity, formatTable } from '../format.ts';
import { explainBypass } from '../health/bypasses.ts';
import type { Client } from './client.ts';
import type { Operation } from './run.ts';
import { paint, print, printable, printJson, s3Url } from './terminal.ts';

/** That an object is not cached is an answer, not a failure. */
export function inspect(object: ObjectAddress, versionId: string | undefined): Operation {
  return async (cache, json) => {
    const report = await fetchReport(cache, object, versionId);
    if (json) printJson(report);
    else print(describe(report));
    return true;
  };
}

export function fetchReport(cache: Client, object: ObjectAddress, versionId = ''): Promise<ObjectReport> {
  const params: Params = [
    ['name', objectName(object)],
    ['versionId', versionId],
  ];
  return cache.operate<ObjectReport>('GET', 'inspect', params, 'cached');
}

function describe(report: ObjectReport): string {
  const rows = [['Owner', report.owner ?? 'none']];
  if (report.bypass) rows.push(['Bypassed', `reads go to the store, because ${explainBypass(report.bypass)}`]);
  if (report.cached) {
    const { cachedBlocks, blocks, blockSize } = report;
    rows.push(
      ['ETag', report.etag],
      ['Size', `${formatBytes(report.size)} (${formatQuantity(report.size, 'byte')})`],
      ['Modified', report.lastModified],
      ['Age', formatDuration(report.ageMs)],
      ['Expires', `in ${formatDuration(report.expiresInMs)}`],
      ['Reads', formatCount(report.reads)],
      ['Blocks', `${formatCount(cachedBlocks)} of ${formatCount(blocks)} cached, of up to ${formatBytes(blockSize)}`],
    );
    if (report.cachedBytes < report.size) rows.push(['Cached', formatBytes(report.cachedBytes)]);
    // A front end of the first release does not send the count.
    if (report.blocksOnDisk > 0) rows.push(['On disk', formatQuantity(report.blocksOnDisk, 'block')]);
  }
  const whole = report.cached && report.cachedBlocks === report.blocks;
  const state = whole ? paint('green', 'cached') : paint('yellow', report.cached ? 'partly cached' : 'not cached');
  const table = rows.map((row) => ['', ...row.map(printable)]);
  return `${s3Url(report.name)} is ${state}\n${formatTable(table, [1, 2])}`;
}
