import type { SpanAttributes, Tracing } from '../telemetry/tracing.ts';
import type { Peer, Peers, Traceable } from './peer.ts';
import { Shares } from './shares.ts';

/** Runs one call to a node. */
type Around = <Request extends Traceable, Reply>(
  name: string,
  attributes: SpanAttributes,
  request: Request,
  call: (request: Request) => Promise<Reply>,
) => Promise<Reply>;

/** Wraps calls to nodes in spans, and sends the trace context with them. */
export function tracedPeers(peers: Peers, tracing: Tracing): Peers {
  const get = (address: string): Peer =>
    decorate(peers.get(address), (name, attributes, request, call) =>
      tracing.call(`ask ${name}`, { ...attributes, 'server.address': address }, (span) =>
        call(span ? { ...request, traceparent: span.traceparent } : request),
      ),
    );
  return {
    get,
    keepOnly: (addresses): void => peers.keepOnly(addresses),
    shares: (): Shares => peers.shares?.() ?? Shares.NONE,
  };
}

/** Wraps a node so that it continues the traces of incoming calls. */
export function tracedNode(node: Peer, tracing: Tracing): Peer {
  return decorate(node, (name, attributes, request, call) =>
    tracing.answer(request.traceparent, `node ${name}`, attributes, () => call(request)),
  );
}

/** Applies `around` to the calls that a client's request waits for. */
function decorate(peer: Peer, around: Around): Peer {
  return {
    read: (request, signal): ReturnType<Peer['read']> =>
      around('read', { 's3.object': request.name }, request, (traced) => peer.read(traced, signal)),
    blocks(request, signal): ReturnType<Peer['blocks']> {
      const { name, action, start, end } = request;
      const attributes = { 's3.object': name, 's3.range': `bytes=${start}-${end - 1}`, 'cache.action': action };
      return around('blocks', attributes, request, (traced) => peer.blocks(traced, signal));
    },
    list: (request, signal): ReturnType<Peer['list']> =>
      around('list', { 's3.prefix': request.name }, request, (traced) => peer.list(traced, signal)),
    change(request, deadlineMs): ReturnType<Peer['change']> {
      const attributes = { 'cache.action': request.holdMs > 0 ? 'hold' : 'release' };
      return around('change', attributes, request, (traced) => peer.change(traced, deadlineMs));
    },
    pin: peer.pin.bind(peer),
    forget: peer.forget.bind(peer),
    guess: peer.guess.bind(peer),
    settle: peer.settle.bind(peer),
    allClear: peer.allClear.bind(peer),
    offer: peer.offer.bind(peer),
    claim: peer.claim.bind(peer),
    tally: peer.tally.bind(peer),
    ping: peer.ping.bind(peer),
    stats: peer.stats.bind(peer),
    inspect: peer.inspect.bind(peer),
  };
}
