import { expect, onTestFinished, test } from 'vitest';
import { probe } from '../../cli/servers/probe.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { startStore } from '../rig/store.ts';

test.each(['UPSTREAM_ACCESS_KEY_ID', 'UPSTREAM_SECRET_ACCESS_KEY'])('--check names a wrong %s', async (setting) => {
  const store = await startStore();
  onTestFinished(() => store.close());
  expect(await probe(loadSettings({ ...store.env, [setting]: 'wrong' }, 'node'))).toMatchObject([
    { verdict: 'bad', fields: { advice: expect.stringContaining(setting) } },
  ]);
});
