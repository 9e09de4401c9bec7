import type { PurgeReport } from '../../lib/fleet/operations.ts';
import { type ObjectAddress, objectName } from '../../lib/s3/target.ts';
import { formatQuantity } from '../format.ts';
import { explain, Refused, Unanswered } from './client.ts';
import type { Operation } from './run.ts';
import { print, printable, printJson, s3Url } from './terminal.ts';

export function purge(target: ObjectAddress, recursive: boolean | undefined): Operation {
  return async (cache, json) => {
    const report = await cache
      .operate<PurgeReport>('POST', 'purge', [[recursive ? 'prefix' : 'name', objectName(target)]], 'confirmedBy')
      .catch((error: unknown) => {
        const unsure = error instanceof Unanswered || (error instanceof Refused && error.status >= 500);
        throw unsure ? new Error(`${s3Url(target)} may still be cached. ${explain(error)}`) : error;
      });
    if (json) printJson(report);
    else print(describe(report));
    return report.removed.length === 0;
  };
}

function describe({ purged, recursive, confirmedBy, removed, nothingWasCached }: PurgeReport): string {
  const what = `${recursive ? 'everything that starts with ' : ''}${s3Url(purged)}`;
  const nodes = `${formatQuantity(confirmedBy.length, 'node')} confirmed: ${confirmedBy.join(', ')}`;
  const hint = recursive ? 'Check the spelling' : 'Check the spelling, or add --recursive for a folder';
  const outcome = nothingWasCached
    ? `No object was cached ${recursive ? 'under' : 'as'} ${s3Url(purged)}. ${hint}`
    : `Purged ${what}`;
  const lines = [
    `${outcome}. ${confirmedBy.length > 0 ? nodes : 'The fleet has no nodes'}.`,
    ...removed.map(
      (node) => `Node ${node} did not confirm. It is out of the roster now, and cannot serve what it had.`,
    ),
  ];
  return lines.map(printable).join('\n');
}
