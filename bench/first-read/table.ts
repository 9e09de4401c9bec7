// The lines of the table.
import { median } from '../rig/requests.ts';
import type { Shape } from './caches.ts';
import type { Outcome } from './clients.ts';
import type { Traffic } from './distant-store.ts';
import type { Row } from './rows.ts';

export type Run = Outcome & Traffic;

export interface Round {
  direct: Run;
  first: Run;
  /** Writes have none. */
  second?: Run;
}

const FLEET_TIME_ALLOWANCE = 1.15;
const WIDTHS = [16, 7, 19, 36, 36];

function layOut(cells: string[]): string {
  return cells
    .map((cell, i) => `${cell} `.padEnd(WIDTHS[i] ?? 0))
    .join('')
    .trimEnd();
}

export const HEADING = layOut([
  'Row',
  'Shape',
  'Direct',
  'Time (range) / target',
  'Bytes (range) / target',
  'Second run',
]);

export function lineOf(rowName: string, { target }: Row, shapeName: string, { nodes }: Shape, rounds: Round[]): string {
  const direct = (figure: 'ms' | 'bytes'): number => median(rounds.map((round) => round.direct[figure]));
  const multiples = (figure: 'ms' | 'bytes'): number[] => rounds.map((it) => it.first[figure] / it.direct[figure]);
  return layOut([
    rowName,
    shapeName,
    `${(direct('ms') / 1000).toFixed(2)} s, ${megabytes(direct('bytes'))}`,
    beside(multiples('ms'), target && target.time * (nodes > 0 ? FLEET_TIME_ALLOWANCE : 1)),
    beside(multiples('bytes'), target?.bytes),
    worstSecondRun(rounds),
  ]);
}

function beside(multiples: number[], target: number | undefined): string {
  const found = `${median(multiples).toFixed(2)} (${Math.min(...multiples).toFixed(2)}-${Math.max(...multiples).toFixed(2)})`;
  if (target === undefined) return found;
  return `${found} / ${target.toFixed(2)}${median(multiples) > target ? ' MISSED' : ''}`;
}

/** A listing goes to the store every time, so only reads of objects count. */
function worstSecondRun(rounds: Round[]): string {
  const [worst] = rounds.flatMap(({ second }) => second ?? []).sort((a, b) => b.objectReads - a.objectReads);
  if (!worst) return '';
  if (worst.objectReads === 0) return 'all hits';
  return `MISSED: ${worst.objectReads} reads and ${megabytes(worst.bytes)} from the store`;
}

function megabytes(bytes: number): string {
  return `${(bytes / 1e6).toFixed(1)} MB`;
}
