import { expect, it } from 'vitest';
import { CHECK_NAMES } from '../../cli/operate/doctor/names.ts';
import { gate, STORE_KEY } from '../rig/store.ts';
import { needs, STORE_NAME } from '../rig/stores.ts';
import { useSystem } from '../rig/system.ts';
import { operate, operateJson } from './in-process.ts';
import { startOperating } from './operate.ts';

const system = useSystem({ nodes: 1 });

async function keysIn(bucket: string) {
  const { text } = await system.store.direct.get(bucket, { query: { 'list-type': '2' } });
  return [...text.matchAll(/<Key>(.*?)<\/Key>/g)].map(([, key]) => key);
}

it('passes a sound cache, keeps to a folder of its own, and skips what needs a store that it was not told of', async () => {
  const bucket = await system.store.createBucket();
  await system.store.direct.put(`${bucket}/tmp/hits`, "somebody's");
  const storeKey = {
    UPSTREAM_ACCESS_KEY_ID: STORE_KEY.accessKeyId,
    UPSTREAM_SECRET_ACCESS_KEY: STORE_KEY.secretAccessKey,
  };
  const { status, json } = await operateJson(system, ['doctor', `s3://${bucket}/tmp`], storeKey);

  const others = { events: 'skip', 'odd-keys': { minio: 'warn', seaweedfs: 'fail' }[STORE_NAME] };
  expect(json.checks.map(({ name, status }) => [name, status])).toEqual(
    CHECK_NAMES.map((name) => [name, others[name] ?? 'pass']),
  );
  for (const { advice } of json.checks.filter(({ status }) => status === 'fail'))
    expect(advice).toMatch(/of the store/);
  expect([status, json.ok]).toEqual(others['odd-keys'] === 'fail' ? [1, false] : [0, true]);
  expect(await keysIn(bucket)).toEqual(['tmp/hits']);
  const folders = system.store.requests(`/${bucket}/`).map(({ url }) => url.split('/').slice(2, 4).join('/'));
  expect([...new Set(folders)]).toEqual([expect.stringMatching(/^tmp\/s3-cache-doctor-\w{16}$/)]);
});

it('says what failed and what to change, and leaves no version or delete marker', async ({ skip }) => {
  needs({ skip }, 'versioning');
  const bucket = await system.store.createBucket({ versioned: true });
  const only = ['--only', 'read-after-write,events', '--event-timeout', '0.1'];
  const expecting = await system.addFrontEnd({ EVENTS_EXPECTED: 'true' });
  const { status, stdout } = await operate(expecting, ['doctor', `s3://${bucket}/`, ...only], system.store.env);

  expect(stdout).toMatch(/^pass {2}read-after-write .*\nfail {2}events .*\n +→ Send the bucket's events/);
  expect(stdout).toContain('1 passed, 1 failed. No scratch object is left.');
  expect(status).toBe(1);
  // A bucket with any version in it cannot be deleted.
  expect((await system.store.direct.delete(bucket)).status).toBe(204);
});

it('removes the object whose write was in flight when it was interrupted', async () => {
  const bucket = await system.store.createBucket();
  const [writing, interrupted] = [gate(), gate()];
  system.store.intercept(`PUT /${bucket}/`, async ({ url, pass }) => {
    if (/\/hits(\?|$)/.test(url)) {
      writing.open();
      await interrupted.opened;
    }
    await pass();
  });
  const doctor = startOperating(system, ['doctor', `s3://${bucket}/`]);
  await writing.opened;
  doctor.child.stderr.once('data', interrupted.open);
  const { status, stdout } = await doctor.stop('SIGINT');

  expect(stdout).toContain('2 passed, the rest interrupted. No scratch object is left.');
  expect(status).toBe(1);
  expect(await keysIn(bucket)).toEqual([]);
});

it('names what it could not remove, and fails', async () => {
  const bucket = await system.store.createBucket();
  system.store.intercept(`DELETE /${bucket}/`, ({ outgoing }) => outgoing.writeHead(403).end());
  const { status, json } = await operateJson(system, ['doctor', `s3://${bucket}/`, '--only', 'hits']);
  const [key] = await keysIn(bucket);
  expect(json).toMatchObject({ ok: false, checks: [{ status: 'pass' }], leftBehind: [`${bucket}/${key}`] });
  expect(status).toBe(1);
});

it('only warns, and does not wait long, where no events are set up', async () => {
  const { status, stdout } = await operate(
    system,
    ['doctor', `s3://${system.bucket}/`, '--only', 'events'],
    system.store.env,
  );
  expect([status, stdout]).toEqual([0, expect.stringMatching(/^warn {2}events +No events are set up/)]);
});

it.each([
  [
    { UPSTREAM_SECRET_ACCESS_KEY: 'wrong' },
    'signing',
    /Check UPSTREAM_SECRET_ACCESS_KEY on the server.*Your access key is right/s,
  ],
  [{ UPSTREAM_ENDPOINT: 'http://127.0.0.1:1' }, 'signing', /serve --check.*Your access key is right/s],
  [{ FLEET_ROSTER: 'typo.json', FLEET_NODES: '' }, 'fleet', /their FLEET_ROSTER differs/],
])("blames the server's setting %j", async (env, check, expected) => {
  const roster = 'FLEET_ROSTER' in env && {
    FLEET_ROSTER: `s3://${await system.store.createBucket()}/${env.FLEET_ROSTER}`,
  };
  const { status, stdout } = await operate(await system.addFrontEnd({ ...env, ...roster }), [
    'doctor',
    `s3://${system.bucket}/`,
    '--only',
    check,
  ]);
  expect([status, stdout]).toEqual([1, expect.stringMatching(expected)]);
  expect(stdout).not.toContain('AWS_SECRET_ACCESS_KEY');
});
