import type { StreamingHandler, StreamingRuntime } from '../../lib/deployment/function-url.ts';
import { bufferedHandler, streamingHandler } from '../function-url.ts';
import { guardingHeads, probeOverHttps } from '../function-url-heads.ts';
import { gatewayOf } from './gateway.ts';
import { startFunction } from './start.ts';

declare const awslambda: StreamingRuntime & { streamifyResponse(handler: StreamingHandler): StreamingHandler };

const deployed = await startFunction('front-end');
const handle = guardingHeads(await gatewayOf(deployed), probeOverHttps, deployed.context);

async function beforeReturn(): Promise<void> {
  await deployed.peers.flush();
  deployed.cloudWatch?.flushIfDue(deployed.context.metrics);
}

export const stream = awslambda.streamifyResponse(
  streamingHandler(handle, awslambda, beforeReturn, deployed.context.metrics),
);
export const buffered = bufferedHandler(handle, beforeReturn);
