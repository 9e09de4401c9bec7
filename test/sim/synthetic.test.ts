import { describe, expect, it } from 'vitest';
import { report, sim } from './sim.ts';

const run = (flags: string) => report(...`--num-requests 1000 --num-objects 500 ${flags}`.trim().split(' '));
const SIZED = (bytes: number) => `--min-object-size ${bytes} --max-object-size ${bytes}`;

describe('a synthetic run', () => {
  it('is reproduced by its seed, times included, under concurrency and latency', async () => {
    const first = await run('--seed 7 --cache-max-entries 50');
    expect(await run('--seed 7 --cache-max-entries 50')).toEqual(first);
    expect(await run('--seed 8 --cache-max-entries 50')).not.toEqual(first);
    expect([first.errors, first.hits + first.misses]).toEqual([0, 1000]);
  });

  it('without a cache, waits for the latency and the transfer on every read', async () => {
    const result = await run(
      `--no-cache ${SIZED(10_000)} --latency-ms 40 --throughput-bytes-per-sec 1MB --concurrency 10`,
    );
    expect(result).toMatchObject({ hits: 0, misses: 1000, s3Requests: 1000, s3Bytes: 10_000_000 });
    for (const ms of Object.values(result.latencyMs)) expect(ms).toBeCloseTo(50, 1);
    expect(result.requestsPerSecond).toBeCloseTo(200);
  });

  it('asks S3 once for each object that fits, however many readers want it at once', async () => {
    const result = await run('--cache-max-size 1GiB');
    expect([result.s3Requests, result.s3Bytes]).toEqual([result.uniqueKeys, result.uniqueBytes]);
    expect(result.estimatedUniqueKeys / result.uniqueKeys).toBeCloseTo(1, 1);
    expect(result.estimatedUniqueBytes / result.uniqueBytes).toBeCloseTo(1, 1);
  });

  it('takes 0 to mean no latency and no limit on speed', async () => {
    const result = await run(`--pattern scan ${SIZED(10)} --latency-ms 0 --throughput-bytes-per-sec 0`);
    expect(result).toMatchObject({ hitRatio: 0.5, simulatedSeconds: 0, requestsPerSecond: null });
  });

  it.each([
    ['objects in blocks', `${SIZED(2_500_000)} --max-cacheable-size 10MB`, 18],
    ['objects above the size cap', `${SIZED(2000)} --max-cacheable-size 1999`, 0],
    ['empty objects', SIZED(0), 18],
    ['one-hit wonders', '--one-hit-wonder-ratio 1', 0],
    ['a TTL shorter than a fetch', '--cache-ttl-secs 1ms', 0],
  ])('counts the hits on %s', async (_, flags, hits) => {
    const result = await run(`--pattern scan --num-objects 2 --num-requests 20 --concurrency 1 ${flags}`);
    expect(result).toMatchObject({ hits, errors: 0 });
  });

  it('hits more as popularity gets more skewed', async () => {
    const ratios = [];
    for (const flags of ['--pattern uniform', '', '--zipf-exponent 1.5']) {
      ratios.push((await run(`--cache-max-entries 50 ${flags}`)).hitRatio);
    }
    expect(ratios[0]).toBeLessThan(0.15);
    expect(ratios[1]).toBeGreaterThan(0.4);
    expect(ratios[2]).toBeGreaterThan(0.75);
  });

  it('shows progress on stderr, and says that its times are simulated', async () => {
    const { out, err } = await sim('--num-requests', '100', '--progress-interval', '50');
    expect(err).toMatch(/^50 of 100 reads.*\n100 of 100 reads.*\n$/);
    expect(out).toMatch(/Requests +100\n.*Times are simulated/s);
  });

  it.each([
    ['--num-requests 0', /at least 1/],
    ['--pattern spiral', /one of zipf, scan, uniform/],
    ['--one-hit-wonder-ratio 30', /from 0 to 1/],
    ['--zipf-exponent 1,5', /must be a number/],
    ['--cache-max-size lots', /size in bytes/],
    ['--min-object-size 100000', /is above --max-object-size/],
    ['--trace x --pattern scan', /cannot be used with/],
    ['--trace - --sweep', /needs a file/],
    ['--sweep 1,000,000', /Commas go between sizes/],
    ['--svg trace.csv', /ends in .svg/],
  ])('refuses %s as wrong usage', async (flags, message) => {
    await expect(sim(...flags.split(' '))).rejects.toMatchObject({
      name: 'CommanderError',
      message: expect.stringMatching(message),
    });
  });
});
