import type { Peer, Peers } from '../fleet/peer.ts';
import type { HttpHandler } from '../http/message.ts';
import type { Upstream } from '../s3/upstream/upstream.ts';

/** Decorators that record spans. They are put in place only when tracing is on, so otherwise it costs nothing. */
export interface Tracing {
  /** Starts a trace for a request, or continues the client's. */
  frontEnd(handle: HttpHandler): HttpHandler;
  /** Calls to nodes, which take the trace along. */
  calls(peers: Peers): Peers;
  /** A node, which continues the traces that calls bring. */
  node(node: Peer): Peer;
  upstream(upstream: Upstream): Upstream;
}
