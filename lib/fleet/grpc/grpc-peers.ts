import { systemClock, within } from '../../async/clock.ts';
import type { Log } from '../../telemetry/log.ts';
import type { Peer, Peers } from '../peer.ts';
import type { Tokens } from './contract.ts';
import { GrpcPeer } from './grpc-peer.ts';

/** Sending read counts is not worth delaying a Lambda's response for longer than this. */
const FLUSH_PATIENCE_MS = 50;

/** One GrpcPeer for each node, made when it is first needed. */
export class GrpcPeers implements Peers {
  private readonly peers = new Map<string, GrpcPeer>();
  private readonly tokens: Tokens;
  private readonly log: Log;

  constructor(tokens: Tokens, log: Log) {
    this.tokens = tokens;
    this.log = log;
  }

  get(address: string): Peer {
    let peer = this.peers.get(address);
    if (!peer) {
      peer = new GrpcPeer(address, this.tokens, this.log);
      this.peers.set(address, peer);
    }
    return peer;
  }

  keepOnly(addresses: readonly string[]): void {
    for (const [address, peer] of this.peers) {
      if (addresses.includes(address)) continue;
      this.peers.delete(address);
      peer.retire();
    }
  }

  /** Sends the tallies now, as a Lambda must before it returns. */
  async flush(): Promise<void> {
    await within(systemClock, FLUSH_PATIENCE_MS, Promise.all([...this.peers.values()].map((peer) => peer.flush())));
  }

  close(): void {
    for (const peer of this.peers.values()) peer.close();
    this.peers.clear();
  }
}
