import type { Clock } from '../../lib/async/clock.ts';
import { partsOfName } from '../../lib/fleet/listed-names.ts';
import { type AllClear, type AllClearRequest, type Hold, type Peers, unlessPeerError } from '../../lib/fleet/peer.ts';
import { type EpochId, sameEpoch } from '../../lib/fleet/roster.ts';
import type { Changes } from '../changes.ts';
import type { Grants } from '../grants.ts';
import type { LeasedOwnership } from '../membership/ownership.ts';
import { poll } from './poll.ts';

const NOT_YET: AllClear = { given: false, holds: [] };

/**
 * Ends settling early, by asking the nodes of the epoch before whether they have stopped answering under it.
 * LeasedOwnership has the rules. A node that has crashed or is of an older release says nothing, which costs a lease.
 */
export class AllClears {
  private askingFor: EpochId | undefined;
  private isCollecting = false;
  private isClosed = false;

  constructor(
    private readonly ownership: LeasedOwnership,
    private readonly peers: Peers,
    private readonly changes: Changes,
    private readonly grants: Grants,
    private readonly clock: Clock,
  ) {}

  /** Front ends must have stopped too. The holds go along, or the new owner could cache an object while it is being written. */
  answer(request: AllClearRequest): AllClear {
    const { ownership } = this;
    const { generation, epoch, node } = request;
    ownership.hearOf({ generation, epoch: epoch + 1 });
    if (!ownership.givesAllClear(request) || !this.grants.areBack()) return NOT_YET;
    const [before, after] = [ownership.ringAt(epoch), ownership.ringAt(epoch + 1)];
    const moves = ({ name }: Hold): boolean => {
      const { owned } = partsOfName(name);
      return before?.nodeFor(owned) === ownership.self && after?.nodeFor(owned) === node;
    };
    const holds = this.changes.passHolds(moves);
    return holds ? { given: true, holds } : NOT_YET;
  }

  /** Goes through the epochs one by one, until none is left to settle. */
  async collect(): Promise<void> {
    const { ownership } = this;
    if (this.isCollecting) return;
    this.isCollecting = true;
    await poll(this.clock, async () => {
      for (let step = ownership.awaited; step && !sameEpoch(step, this.askingFor); step = ownership.awaited) {
        const epoch = { generation: step.generation, epoch: step.epoch };
        this.askingFor = epoch;
        const given = await Promise.all(step.nodes.map((node) => this.ask(node, epoch)));
        if (given.every(Boolean)) ownership.takeAllClears(epoch);
      }
      this.isCollecting = !this.isClosed && ownership.isSettling();
      return !this.isCollecting;
    });
  }

  close(): void {
    this.isClosed = true;
  }

  private async ask(node: string, epoch: EpochId): Promise<boolean> {
    const { ownership } = this;
    const isAwaited = (): boolean => !this.isClosed && sameEpoch(epoch, ownership.awaited);
    let reply: AllClear | undefined;
    await poll(this.clock, async () => {
      const request = { ...epoch, node: ownership.self };
      reply = await this.peers.get(node).allClear(request).catch(notYet);
      return !reply || reply.given || !isAwaited();
    });
    if (!reply?.given || !isAwaited()) return false;
    this.changes.takeHolds(reply.holds);
    return true;
  }
}

function notYet(error: unknown): AllClear {
  return unlessPeerError(error) ?? NOT_YET;
}
