import { expect, test } from 'vitest';
import { chooseWorkers, fitToContainer } from '../../cli/servers/container.ts';
import { usableCores } from '../../cli/servers/cores.ts';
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

test.each([
  ['the cores', 4, 16 * GiB, {}, 4],
  ['the memory', 16, 2 * GiB, {}, 4],
  ['a small container', 16, 512 * MiB, {}, 1],
  ['the budget', 16, 16 * GiB, { CACHE_MAX_SIZE_BYTES: '200MiB' }, 3],
  ['the disk', 16, 16 * GiB, { CACHE_DISK_DIR: 'cache', CACHE_DISK_SIZE_BYTES: '40MiB' }, 2],
  ['the most there can be', 256, 1024 * GiB, { CACHE_MAX_SIZE_BYTES: '512GiB' }, 64],
  ['nothing if a number is given', 4, 16 * GiB, { WORKER_THREADS: '7' }, 7],
])('WORKER_THREADS=auto goes by %s', (_, cores, memory, env, expected) => {
  const settings = loadSettings({ WORKER_THREADS: 'Auto', ...env }, 'node');
  expect(chooseWorkers(settings, () => cores, memory).WORKER_THREADS).toBe(expected);
});

test.each([
  [8, {}],
  [8, { 'cpu.max': 'max 100000\n', 'cpu/cpu.cfs_quota_us': '-1\n', 'cpu/cpu.cfs_period_us': '100000\n' }],
  [8, { 'cpu.max': '1600000 100000\n' }],
  [2, { 'cpu.max': '250000 100000\n' }],
  [1, { 'cpu.max': '50000 100000\n' }],
  [3, { 'a.slice/cpu.max': '300000 100000\n', 'a.slice/b.service/cpu.max': '400000 100000\n' }],
  [4, { 'cpu/cpu.cfs_quota_us': '200000\n', 'cpu/cpu.cfs_period_us': '50000\n' }],
])('%d of 8 cores may be used with the cgroup files %j', (expected, files) => {
  const read = (path) =>
    path === '/proc/self/cgroup' ? '0::/a.slice/b.service\n' : (files[path.replace('/sys/fs/cgroup/', '')] ?? '');
  expect(usableCores(read, 8)).toBe(expected);
});
