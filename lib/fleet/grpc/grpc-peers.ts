import { within } from '../../async/clock.ts';
import type { Peer, Peers } from '../peer.ts';
import type { Epoch } from '../roster.ts';
import { Shares } from '../shares.ts';
import { type Dialler, GrpcPeer } from './grpc-peer.ts';

/** Sending read counts is not worth delaying a Lambda's response for longer than this. */
const FLUSH_PATIENCE_MS = 50;

/** One GrpcPeer for each node, made when it is first needed. */
export class GrpcPeers implements Peers {
  /** Called when a node says that it has seen a new roster. */
  onEpoch: (epoch: Epoch) => void = () => {};
  private readonly peers = new Map<string, GrpcPeer>();
  private readonly heard = { shares: Shares.NONE };

  constructor(private readonly dialler: Dialler) {}

  get(address: string): Peer {
    let peer = this.peers.get(address);
    if (!peer) {
      peer = new GrpcPeer(address, this.dialler, (epoch) => this.onEpoch(epoch), this.heard);
      this.peers.set(address, peer);
    }
    return peer;
  }

  shares(): Shares {
    return this.heard.shares;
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
    const sent = Promise.all([...this.peers.values()].map((peer) => peer.flush()));
    await within(this.dialler.clock, FLUSH_PATIENCE_MS, sent);
  }

  close(): void {
    for (const peer of this.peers.values()) peer.close();
    this.peers.clear();
  }
}
