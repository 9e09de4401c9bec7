import { listenForClients } from '../../front-end/http-endpoint.ts';
import type { HttpHandler } from '../../lib/http/message.ts';
import { whenSent } from '../../lib/http/when-sent.ts';
import { parseAddress } from '../../lib/net/address.ts';
import { gatewayOf } from './gateway.ts';
import { startFunction } from './start.ts';

const address = parseAddress(process.env.AWS_LAMBDA_HTTP_ENDPOINT ?? '');
if (!address) throw new Error('AWS_LAMBDA_HTTP_ENDPOINT must be host:port, as Lambda sets it for a Web Function');

const deployed = await startFunction('front-end');
const { settings, context, peers, cloudWatch } = deployed;
const gateway = await gatewayOf(deployed);

const handle: HttpHandler = async (request) =>
  whenSent(await gateway(request), () => cloudWatch?.flushIfDue(context.metrics));

const exporting = cloudWatch?.start(async () => context.metrics.snapshot());
// Lambda sends no more requests by now, and leaves one second.
process.once('SIGTERM', () => void Promise.all([exporting?.close(), peers.flush()]).then(() => process.exit(0)));

const { url } = await listenForClients(handle, { ...settings, LISTEN_ADDR: address }, context);
context.log.info({ url }, 'Serving S3');
