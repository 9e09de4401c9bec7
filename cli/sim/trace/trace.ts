import { readdir, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import type { Accesses, Visit } from '../accesses.ts';
import { isAccessLog, readAccessLog } from './access-log.ts';
import { isCloudFrontLog, readCloudFrontLog } from './cloudfront.ts';
import type { ColumnNames } from './columns.ts';
import { findLayout, readCsv } from './csv.ts';
import { isJsonLog, readJsonLog } from './json-log.ts';
import { Notebook, TooManyBadLines, type TraceNotes, type Warn } from './notes.ts';
import { openText, TraceError, type TraceText } from './text.ts';
import { inTimeOrder } from './time-order.ts';

const SYSTEM_ERRORS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EACCES: 'permission to read it is denied',
  Z_BUF_ERROR: 'the gzip data is cut short',
  Z_DATA_ERROR: 'the gzip data is damaged',
};
/** These may quote a log or a table without being one. */
const DOCUMENT = /^readme\b|\.md$/i;

type Reader = (text: TraceText, visit: Visit, notebook: Notebook) => Promise<void>;

/** Files and folders of logs and CSVs, as one stream of accesses. */
export class Trace {
  /** Set by each reading. */
  notes: TraceNotes = { skippedLines: 0, skippedFiles: 0, ignoredColumns: [] };

  constructor(
    private readonly paths: string[],
    private readonly columns: ColumnNames = {},
    private warn: Warn = () => {},
  ) {}

  readonly accesses: Accesses = inTimeOrder(async (visit) => {
    const notebook = new Notebook(this.warn);
    this.notes = notebook.notes;
    // A sweep reads the trace again, and need not repeat the warnings.
    this.warn = (): void => {};
    const counting: Visit = (access) => {
      notebook.records++;
      visit(access);
    };
    try {
      for (const path of this.paths) {
        notebook.file = path;
        for await (const file of filesAt(path)) {
          notebook.file = file;
          await this.readFile(file, this.paths.length > 1 || file !== path, counting, notebook);
        }
      }
    } catch (error) {
      if (error instanceof TooManyBadLines) throw error;
      const { code = '', message, line } = error as NodeJS.ErrnoException & TraceError;
      throw new Error(notebook.placed({ message: SYSTEM_ERRORS[code] ?? message, line }));
    }
    notebook.stopIfTooManyAreBad();
  });

  /** A file that is one of several is skipped if it is no trace at all. */
  private async readFile(file: string, isOneOfSeveral: boolean, visit: Visit, notebook: Notebook): Promise<void> {
    let text: TraceText | undefined;
    let read: Reader;
    try {
      if (isOneOfSeveral && DOCUMENT.test(basename(file))) throw new TraceError('it is a document, and not a trace');
      text = await openText(file);
      if (isOneOfSeveral && text.opening === '') return;
      read = this.readerFor(text.opening);
    } catch (error) {
      text?.close();
      if (!isOneOfSeveral) throw error;
      return notebook.skip('skippedFiles', error);
    }
    await read(text, visit, notebook);
  }

  private readerFor(opening: string): Reader {
    if (isJsonLog(opening)) return readJsonLog;
    if (isAccessLog(opening)) return readAccessLog;
    if (isCloudFrontLog(opening)) return readCloudFrontLog;
    const layout = findLayout(opening, this.columns);
    return (text, visit, notebook) => readCsv(text, layout, visit, notebook);
  }
}

async function* filesAt(path: string): AsyncGenerator<string> {
  if (path === '-' || !(await stat(path)).isDirectory()) return yield path;
  for (const name of (await readdir(path)).sort()) if (!name.startsWith('.')) yield* filesAt(join(path, name));
}
