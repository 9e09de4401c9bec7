import type { Log } from '../telemetry/log.ts';
import { type Departure, formatRoster, newRoster, nextEpoch, parseRoster, type Roster, wasRoster } from './roster.ts';

export interface RosterVersion {
  text: string;
  etag: string;
  modifiedAt: number;
}

/** The store was busy or gave no answer, so a later attempt may work. Any other failure needs an operator. */
export class RosterUnavailable extends Error {}

/** The object that holds the roster, the list of the fleet's nodes. Its store must be strongly consistent. */
export interface RosterFile {
  readonly url?: string;
  read(timeoutMs: number): Promise<RosterVersion | undefined>;
  /** Writes only if the object has this ETag or, with no `etag`, does not exist. Returns whether it wrote. */
  write(text: string, etag: string | undefined, timeoutMs: number): Promise<boolean>;
}

type Snapshot = RosterVersion & { roster: Roster };

/** Each lost race means that another writer succeeded, so this many tries suffice for a large fleet's start. */
const MAX_RACES = 64;
const MIN_TIMEOUT_MS = 1500;
const FIRST_TIMEOUT_MS = 3000;
const NO_SUCH_ETAG = `"${'0'.repeat(32)}"`;

/** Reads and changes the roster, by conditional PUT only, and starts a new generation when it is lost. */
export class RosterKeeper {
  private latest: Snapshot | undefined;

  /**
   * `isOfNode` only picks the log level for a missing roster. That is normal for a fleet's first node, but any other
   * process may have been given the wrong FLEET_ROSTER.
   */
  constructor(
    private readonly file: RosterFile,
    private readonly leaseMs: number,
    private readonly log: Log,
    private readonly isOfNode = false,
  ) {}

  /** The roster as it stood at some moment after this call began. */
  async load(): Promise<Roster> {
    return (await this.snapshot()).roster;
  }

  add(address: string): Promise<Roster> {
    return this.update((nodes) => (nodes.includes(address) ? nodes : [...nodes, address]));
  }

  /**
   * With a `witness`, removes the node only if the witness is still a member. So two nodes that cannot reach each other
   * do not remove each other.
   */
  remove(departure: Omit<Departure, 'fleetSize'>, witness?: string): Promise<Roster> {
    const without = (nodes: string[]): string[] =>
      witness && !nodes.includes(witness) ? nodes : nodes.filter((node) => node !== departure.node);
    return this.update(without, { departure });
  }

  /** Starts a new epoch with the same nodes. This shows a front end that reaches no node that the fleet is alive. */
  showLife(): Promise<Roster> {
    return this.update((nodes) => nodes, { evenIfSame: true });
  }

  /** On a store that ignores conditions, two nodes could each believe in a roster of their own. */
  async checkConditionalPut(): Promise<void> {
    const { text } = await this.snapshot();
    if ((await this.write(text, undefined)) || (await this.write(text, NO_SUCH_ETAG))) {
      throw new Error(
        'The store ignores If-Match or If-None-Match on PUT, which FLEET_ROSTER needs. Keep the roster on another store, ' +
          'such as a small SeaweedFS, with FLEET_ROSTER_ENDPOINT. FLEET_NODES needs no roster, but writes fail while a node is down.',
      );
    }
  }

  /** The same, but where there is no roster yet, a store that heeds If-Match is left without one. */
  async tryConditionalPut(): Promise<void> {
    const exists = (await this.file.read(this.timeoutMs)) !== undefined;
    if (exists || (await this.write(formatRoster(newRoster(this.leaseMs)), NO_SUCH_ETAG)))
      await this.checkConditionalPut();
  }

  /** Half a lease, so that a retry can still renew the lease. The first request must also load credentials. */
  private get timeoutMs(): number {
    return this.latest ? Math.max(this.latest.roster.leaseMs / 2, MIN_TIMEOUT_MS) : FIRST_TIMEOUT_MS;
  }

  private write(text: string, etag: string | undefined): Promise<boolean> {
    return this.file.write(text, etag, this.timeoutMs);
  }

  private async update(
    edit: (nodes: string[]) => string[],
    { evenIfSame, departure }: { evenIfSame?: true; departure?: Departure } = {},
  ): Promise<Roster> {
    for (let race = 0; race < MAX_RACES; race++) {
      const { roster, etag } = await this.snapshot();
      const nodes = edit(roster.nodes);
      if (nodes.length === roster.nodes.length && !evenIfSame) return roster;
      const next = nextEpoch(roster, nodes, departure);
      // SeaweedFS keeps the losers of a race waiting for seconds, so a write with no answer may only have lost.
      const hasLost = async (error: unknown): Promise<false> => {
        if (error instanceof RosterUnavailable && (await this.snapshot()).etag !== etag) return false;
        throw error;
      };
      if (await this.write(formatRoster(next), etag).catch(hasLost)) return next;
    }
    throw contended();
  }

  private async snapshot(): Promise<Snapshot> {
    for (let race = 0; race < MAX_RACES; race++) {
      const before = this.latest;
      const version = await this.file.read(this.timeoutMs);
      const roster = version ? parseRoster(version.text) : 'missing';
      if (roster === 'later-format')
        throw new Error('The roster was written by a later release. Upgrade this process.');
      if (roster === 'damaged' && !before && !wasRoster(version?.text ?? '')) {
        throw new Error(
          'FLEET_ROSTER names an object that is not a roster. Choose another key, or delete that object.',
        );
      }
      const snapshot = version && typeof roster === 'object' ? { ...version, roster } : undefined;
      if (snapshot && !isRestoredCopy(snapshot, before)) {
        this.latest = snapshot;
        return snapshot;
      }
      // Leases granted under the lost roster may still be running, so the new lease time must not be shorter.
      const fresh = newRoster(Math.max(this.leaseMs, before?.roster.leaseMs ?? 0));
      if (await this.write(formatRoster(fresh), version?.etag)) {
        const fields = { roster: this.file.url, was: snapshot ? 'rolled back' : roster };
        if (before || version) this.log.warn(fields, 'Started a new roster');
        else if (this.isOfNode) this.log.info(fields, 'Started a new roster');
        else
          this.log.warn(
            fields,
            'Started a new roster. If nodes are running, check that they have the same FLEET_ROSTER',
          );
      }
    }
    throw contended();
  }
}

/** Detects a roster restored from an old copy, which could hide the epochs in between from a node that missed them. */
function isRestoredCopy(now: Snapshot, before: Snapshot | undefined): boolean {
  if (now.roster.generation !== before?.roster.generation || now.roster.epoch > before.roster.epoch) return false;
  return now.etag !== before.etag || now.modifiedAt !== before.modifiedAt;
}

function contended(): Error {
  return new Error(`The store refused ${MAX_RACES} conditional writes of the roster in a row.`);
}
