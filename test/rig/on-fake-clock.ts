// A lone server in front of a distant store, on a fake clock, so that what a read costs does not depend on the machine.
import { onTestFinished } from 'vitest';
import { CacheNode } from '../../cache-node/node.ts';
import type { Folder } from '../../cache-node/storage/disk/folder.ts';
import { SimulatedS3 } from '../../cli/sim/simulated-s3.ts';
import { Gateway } from '../../front-end/gateway.ts';
import { viewOfOne } from '../../lib/fleet/view.ts';
import { writeBody } from '../../lib/http/message.ts';
import { EMPTY_SHA256, Signer } from '../../lib/s3/auth/sigv4.ts';
import { type Environment, loadSettings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { CLIENT_KEY } from './client.ts';
import { CLIENT_ENV } from './system.ts';

export const FAR = { latencyMs: 30, throughputBytesPerSec: 80e6 };

/** An object's key ends with its size. */
export function serverOnFakeClock(env: Environment = {}, link = FAR, folderOn?: (clock: FakeClock) => Folder) {
  const clock = new FakeClock();
  const store = new SimulatedS3((key) => Number(/\d+$/.exec(key)), link, clock);
  const context = { clock, upstream: store, metrics: new Metrics(), log: createLog('silent') };
  const settings = loadSettings({ ...CLIENT_ENV, ...env }, 'front-end');
  const node = new CacheNode(settings, context, { folder: folderOn?.(clock) });
  const gateway = new Gateway(settings, viewOfOne(node, context), context, node.contents);
  onTestFinished(() => clock.run(node.close()));
  const signer = new Signer('us-east-1');

  function open(key: string, headers = {}, { query = '', credentials = CLIENT_KEY, gateway: to = gateway } = {}) {
    const request = { method: 'GET', path: `/b/${key}`, query, headers: { host: 'cache', ...headers } };
    return to.handle({ ...request, headers: signer.sign({ ...request, payloadHash: EMPTY_SHA256 }, credentials) });
  }

  /** Resolves to X-Cache, once the clock has been run. */
  async function get(...given: Parameters<typeof open>) {
    const response = await open(...given);
    await writeBody(response.body, async () => {});
    return response.headers['x-cache'] ?? String(response.status);
  }
  return { ...context, settings, store, node, gateway, open, get };
}
