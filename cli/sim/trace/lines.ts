import type { Notebook } from './notes.ts';
import { TraceError, type TraceText, withoutMark } from './text.ts';

const MAX_LINE_BYTES = 1024 * 1024;

/** Calls `take` with each line that is not blank. If it throws a TraceError, that line is skipped and counted. */
export async function readLines(
  { chunks }: TraceText,
  notebook: Notebook,
  take: (record: string, mayBeCut: boolean) => void,
): Promise<void> {
  let line = 0;
  const next = (text: string, mayBeCut: boolean): void => {
    line++;
    const record = withoutMark(text).trim();
    try {
      if (record !== '') take(record, mayBeCut);
    } catch (error) {
      notebook.skip('skippedLines', error instanceof TraceError ? new TraceError(error.message, line) : error);
    }
  };
  let unfinished = '';
  for await (const chunk of chunks) {
    const lines = (unfinished + chunk.toString('latin1')).split(/\r\n|\n|\r(?!$)/);
    unfinished = lines.pop() as string;
    for (const text of lines) next(text, false);
    if (unfinished.length > MAX_LINE_BYTES) throw new TraceError('this line never ends', line + 1);
  }
  next(unfinished, true);
}
