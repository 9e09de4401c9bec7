import { formatCount } from '../../format.ts';
import { TraceError } from './text.ts';

/** This many faults are printed, and this many bad lines never stop a run. */
const FEW = 10;
/** Above this share of bad lines, a result would mislead. */
const MAX_BAD_SHARE = 0.05;
/** With this many bad lines, the share is judged without reading on to the end. */
const PLENTY = 10_000;

/** What was in a trace and was not used. */
export interface TraceNotes {
  skippedLines: number;
  skippedFiles: number;
  ignoredColumns: string[];
}

export type Warn = (message: string) => void;

/** Counts what a reading of a trace skips, says where and why, and stops the run if it is too much. */
export class Notebook {
  readonly notes: TraceNotes = { skippedLines: 0, skippedFiles: 0, ignoredColumns: [] };
  /** The file that is being read, and the records that have been read from all files. */
  file = '';
  records = 0;
  private firstFault = '';

  constructor(private readonly warn: Warn) {}

  placed({ message, line }: Pick<TraceError, 'message' | 'line'>): string {
    return `${this.file === '-' ? 'Standard input' : this.file}${line ? `, line ${line}` : ''}: ${message}.`;
  }

  /** Skips a line or a file for a `TraceError`. Any other error is thrown on. */
  skip(what: 'skippedLines' | 'skippedFiles', error: unknown): void {
    if (!(error instanceof TraceError)) throw error;
    const count = ++this.notes[what];
    if (count <= FEW)
      this.warn(
        `Skipped ${this.placed(what === 'skippedFiles' ? { message: error.message, line: undefined } : error)}`,
      );
    if (what === 'skippedFiles') return;
    this.firstFault ||= this.placed(error);
    if (count >= PLENTY) this.stopIfTooManyAreBad();
  }

  stopIfTooManyAreBad(): void {
    const bad = this.notes.skippedLines;
    const all = bad + this.records;
    if (bad <= FEW || bad <= all * MAX_BAD_SHARE) return;
    throw new TooManyBadLines(
      `${formatCount(bad)} of ${formatCount(all)} lines cannot be read. The first is ${this.firstFault}`,
    );
  }

  ignoreColumns(names: string[], advice: string): void {
    const fresh = names.filter((name) => !this.notes.ignoredColumns.includes(name));
    if (fresh.length === 0) return;
    this.notes.ignoredColumns.push(...fresh);
    this.warn(`Ignored the column${fresh.length > 1 ? 's' : ''} ${fresh.join(', ')}. ${advice}`);
  }
}

export class TooManyBadLines extends Error {}
