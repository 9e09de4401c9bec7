import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Accesses } from '../accesses.ts';
import { isAccessLog, readAccessLog } from './access-log.ts';
import { readCsv } from './csv.ts';
import { openText, TraceError } from './text.ts';

const SYSTEM_ERRORS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EACCES: 'permission to read it is denied',
  Z_BUF_ERROR: 'the gzip data is cut short',
  Z_DATA_ERROR: 'the gzip data is damaged',
};

/** Streams a CSV or an access log, or a folder of them in order of name, which for S3's logs is the order of time. */
export function traceAt(path: string): Accesses {
  return async (visit) => {
    let file = path;
    try {
      for (file of await filesAt(path)) {
        const text = await openText(file);
        if (file !== path && text.opening === '') continue;
        await (isAccessLog(text.opening) ? readAccessLog : readCsv)(text, visit);
      }
    } catch (error) {
      const { code = '', message } = error as NodeJS.ErrnoException;
      const line = error instanceof TraceError && error.line ? `, line ${error.line}` : '';
      throw new Error(`${file === '-' ? 'Standard input' : file}${line}: ${SYSTEM_ERRORS[code] ?? message}.`);
    }
  };
}

async function filesAt(path: string): Promise<string[]> {
  if (path === '-' || !(await stat(path)).isDirectory()) return [path];
  const names = (await readdir(path)).filter((name) => !name.startsWith('.')).sort();
  const files: string[][] = [];
  for (const name of names) files.push(await filesAt(join(path, name)));
  return files.flat();
}
