import { CacheNode, type Surroundings } from '../../cache-node/node.ts';
import { NO_BYTES } from '../../lib/memory/bytes.ts';
import type { Upstream } from '../../lib/s3/upstream/upstream.ts';
import { type Environment, loadSettings } from '../../lib/settings/settings.ts';
import { createLog } from '../../lib/telemetry/log.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';
import { MemoryS3 } from '../../sandbox/s3/memory-s3.ts';
import { respond } from '../../sandbox/s3/server.ts';
import { PLAIN_READ } from '../rig/plain-read.ts';
import { asUpstreamResponse } from '../rig/upstream.ts';

/** A node on a fake clock, with no socket between it and a store that has the bucket `b`. */
export function nodeWith(env: Environment, surroundings?: Surroundings, clock = new FakeClock()) {
  const s3 = new MemoryS3(['b']);
  const asked: string[] = [];
  const upstream: Upstream = {
    async send(request) {
      asked.push(request.key);
      return asUpstreamResponse(respond(s3, { ...request, body: NO_BYTES }));
    },
  };
  const context = { clock, upstream, metrics: new Metrics(), log: createLog('silent') };
  const settings = loadSettings(env, 'node');
  const node = new CacheNode(settings, context, surroundings);
  const reply = (key: string) => node.read({ ...PLAIN_READ, name: `b/${key}` });
  return {
    ...context,
    settings,
    node,
    asked,
    reply,
    put: (key: string, size = 10) =>
      void s3.execute({ method: 'PUT', bucket: 'b', key, params: [], headers: {}, body: Buffer.alloc(size) }),
    async read(key: string) {
      const answer = await reply(key);
      const head = answer.kind === 'found' && !answer.body ? answer.head : undefined;
      if (head) {
        const { content, blockSize } = head;
        const source = { name: `b/${key}`, versionId: '', content, blockSize };
        await node.blocks({ ...source, action: 'prepare', start: 0, end: content.size });
      }
      await clock.advance(0);
      return answer.kind === 'refusal' ? answer.reason : `${answer.kind} ${answer.fetched ? 'miss' : 'hit'}`;
    },
    change: (key: string, writeId = '', holdMs = 0) =>
      node.change({ names: [`b/${key}`], prefixes: [], writeId, holdMs, generation: '', epoch: 0 }),
  };
}
