import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { MiB } from '../../lib/memory/bytes.ts';
import { check, sign } from './requests.ts';

/** MiB/s of one download, or of an upload of the given file. curl takes less of the processor than Node would. */
export async function transfer(url: string, path: string, size: number, upload?: string): Promise<number> {
  const headers = Object.entries(sign(upload ? 'PUT' : 'GET', path)).map(([name, value]) => `-H${name}: ${value}`);
  const report = `%{time_total} %{size_${upload ? 'upload' : 'download'}}`;
  const args = ['-sSf', '--noproxy', '*', '-o', '/dev/null', '-w', report, ...headers];
  const { stdout } = await promisify(execFile)('curl', [...args, ...(upload ? ['-T', upload] : []), url + path]);
  const [seconds = 0, bytes] = stdout.split(' ').map(Number);
  check(bytes === size, 'the whole object');
  return size / MiB / seconds;
}
