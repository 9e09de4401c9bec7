import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { check, sign } from './requests.ts';
import { requestText, STYLES, type Style } from './styles.ts';

export interface Load {
  requests: number;
  bytes: number;
  perSecond: number;
  p50Ms: number;
  p99Ms: number;
}

export const SIGNATURES = 2000;

export interface Habits {
  style?: Style;
  /** A folder into which each connection first sends a PUT, as those in an SDK's pool have. */
  putFirst?: string | undefined;
}

/** Sends GETs for `paths` in turn. A path that comes again has another timestamp, so no two signatures are alike. */
export async function wrk(
  url: string,
  paths: readonly string[],
  seconds: number,
  connections = 32,
  { style = STYLES.bare, putFirst }: Habits = {},
): Promise<Load> {
  const now = Date.now();
  const requests = Array.from({ length: Math.max(SIGNATURES, paths.length) }, (_, i) =>
    JSON.stringify(style(paths[i % paths.length] as string, now - Math.floor(i / paths.length) * 1000)),
  );
  // wrk asks for one request to check the script, and then for the first of each connection.
  const puts = Array.from({ length: putFirst ? connections + 1 : 0 }, (_, i) => `${putFirst}/${i}`).map((path) =>
    JSON.stringify(`${requestText('PUT', path, sign('PUT', path, { 'content-length': '1' }))}x`),
  );
  const folder = mkdtempSync(join(tmpdir(), 'wrk-'));
  const script = join(folder, 'requests.lua');
  writeFileSync(
    script,
    `local requests, i = {${requests.join(',\n')}}, 0
    local puts = {${puts.join(',\n')}}
    function request()
      if #puts > 0 then return table.remove(puts) end
      i = i % #requests + 1; return requests[i]
    end
    function done(run, latency)
      local e = run.errors
      print(string.format('result %d %d %d %d %d %d', run.requests, run.bytes, run.duration, latency:percentile(50),
        latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
    end`,
  );
  const args = ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '10s', '-s', script, url];
  const { stdout } = await promisify(execFile)('wrk', args).finally(() => rmSync(folder, { recursive: true }));
  const [count = 0, bytes = 0, microseconds = 0, p50 = 0, p99 = 0, errors] =
    /^result (.*)$/m.exec(stdout)?.[1]?.split(' ').map(Number) ?? [];
  check(errors === 0, `no errors from wrk:\n${stdout}`);
  return { requests: count, bytes, perSecond: (count / microseconds) * 1e6, p50Ms: p50 / 1000, p99Ms: p99 / 1000 };
}
