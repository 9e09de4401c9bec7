import { expect, test } from 'vitest';
import { fitToContainer } from '../../cli/servers/container.ts';
import { GiB, MiB } from '../../lib/memory/bytes.ts';
import { residentBytes } from '../../lib/memory/plan.ts';
import { type Environment, loadSettings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';

const fit = (limit: number, env: Environment = {}) =>
  fitToContainer(loadSettings(env, 'node'), createLog('silent'), limit);

test.each([0, 2 ** 64, 2 * GiB])('a limit of %d bytes leaves the default budget alone', (limit) => {
  expect(fit(limit)).toEqual(loadSettings({}, 'node'));
});

test('a smaller container lowers the budget, and never raises one that was given', () => {
  const budget = fit(400 * MiB).CACHE_MAX_SIZE_BYTES;
  expect([budget > 64 * MiB, residentBytes(budget) <= 360 * MiB]).toEqual([true, true]);
  expect(fit(400 * MiB, { CACHE_MAX_SIZE_BYTES: '4GiB' }).CACHE_MAX_SIZE_BYTES).toBe(budget);
  expect(fit(400 * MiB, { CACHE_MAX_SIZE_BYTES: '10MiB' }).CACHE_MAX_SIZE_BYTES).toBe(10 * MiB);
});

test('workers share the container, and there are no more of them than fit', () => {
  const two = fit(400 * MiB, { WORKER_THREADS: '2' });
  expect(two.WORKER_THREADS).toBe(2);
  expect(two.CACHE_MAX_SIZE_BYTES).toBeLessThan(fit(400 * MiB).CACHE_MAX_SIZE_BYTES / 2);
  expect(fit(400 * MiB, { WORKER_THREADS: '16' })).toEqual(two);
});
