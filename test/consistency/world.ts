// The real gateway, node and roster code, wired to the simulated network in place of gRPC and HTTP.
import { Membership } from '../../cache-node/membership/membership.ts';
import { LeasedOwnership } from '../../cache-node/membership/ownership.ts';
import { CacheNode } from '../../cache-node/node.ts';
import { Gateway } from '../../lambda/gateway/gateway.ts';
import { collect, NO_BYTES } from '../../lib/bytes.ts';
import type { Context } from '../../lib/context.ts';
import { type Peer, PeerError, type Peers } from '../../lib/fleet/peer.ts';
import { type RosterFile, RosterKeeper, type RosterVersion } from '../../lib/fleet/roster-keeper.ts';
import { FleetView } from '../../lib/fleet/view.ts';
import { type Upstream, UpstreamError } from '../../lib/s3/upstream/upstream.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import type { Call } from '../../sandbox/s3/call.ts';
import { MemoryS3 } from '../../sandbox/s3/memory-s3.ts';
import { respond } from '../../sandbox/s3/server.ts';
import { CLIENT_KEY } from '../rig/client.ts';
import { asUpstreamResponse } from '../rig/upstream.ts';
import { LEASE_MS, Network, Process } from './network.ts';

export const BUCKET = 'bucket';

const settings = loadSettings(
  {
    CLIENT_ACCESS_KEY_ID: CLIENT_KEY.accessKeyId,
    CLIENT_SECRET_ACCESS_KEY: CLIENT_KEY.secretAccessKey,
    CACHE_BLOCK_SIZE_BYTES: '64KiB',
  },
  'front-end',
);

const STORE_TIMEOUT_MS = 4 * LEASE_MS;

export class World {
  readonly network: Network;
  readonly nodes = new Map<string, { process: Process; node: CacheNode; membership: Membership }>();
  readonly frontEnds = new Map<string, { process: Process; gateway: Gateway }>();
  /** What the product logged as its own fault. */
  readonly errors: unknown[] = [];
  /** Told of each write at the moment that the store carries it out. */
  onStored: (call: Call) => void = () => {};
  roster: RosterVersion | undefined;
  private rosterWrites = 0;
  private readonly s3 = new MemoryS3([BUCKET]);
  private readonly store: Process;

  constructor(seed: number) {
    this.network = new Network(seed);
    this.store = new Process('store', this.network);
  }

  /** In place of the process that had this name, if one did. */
  startNode(name: string) {
    const process = this.replace(this.nodes.get(name)?.process, name);
    const context = this.contextOf(process);
    const ownership = new LeasedOwnership(name, process);
    const node = new CacheNode(settings, context, ownership);
    ownership.onMoved = (moved) => node.forgetHeads(moved);
    const membership = new Membership(name, ownership, this.keeperOf(process, context), this.peersOf(process), context);
    this.nodes.set(name, { process, node, membership });
    membership.join().catch(() => process.alive && this.startNode(name));
  }

  startFrontEnd(name: string) {
    const process = this.replace(this.frontEnds.get(name)?.process, name);
    const context = this.contextOf(process);
    const view = new FleetView(this.keeperOf(process, context), this.peersOf(process), context);
    this.frontEnds.set(name, { process, gateway: new Gateway(settings, view, context) });
  }

  setRoster(text: string | undefined) {
    this.rosterWrites++;
    this.roster = text === undefined ? undefined : { text, etag: text, modifiedAt: this.rosterWrites };
  }

  private replace(old: Process | undefined, name: string) {
    if (old) old.alive = false;
    return new Process(name, this.network);
  }

  private contextOf(process: Process): Context {
    const quiet = () => {};
    const log = { debug: quiet, info: quiet, warn: quiet, error: (fields: unknown) => void this.errors.push(fields) };
    return { clock: process, upstream: this.upstreamOf(process), metrics: new Metrics(), log };
  }

  private askStore<T>(process: Process, work: () => T, timeoutMs = STORE_TIMEOUT_MS) {
    return this.network.call(process, this.store, timeoutMs, () => new UpstreamError('timeout', true), work);
  }

  private upstreamOf(process: Process): Upstream {
    return {
      send: async ({ body: given = NO_BYTES, ...request }) => {
        const call = { ...request, body: Buffer.isBuffer(given) ? given : await collect(given, Infinity, Error) };
        const answer = await this.askStore(process, () => {
          if (call.method !== 'GET' && call.method !== 'HEAD') this.onStored(call);
          return respond(this.s3, call);
        });
        return asUpstreamResponse(answer);
      },
    };
  }

  private keeperOf(process: Process, { log }: Context) {
    const file: RosterFile = {
      read: (timeoutMs) => this.askStore(process, () => this.roster, timeoutMs),
      write: (text, etag) =>
        this.askStore(process, () => {
          if (etag !== this.roster?.etag) return false;
          this.setRoster(text);
          return true;
        }),
    };
    return new RosterKeeper(file, LEASE_MS, log);
  }

  private peersOf(process: Process): Peers {
    const get = (address: string): Peer => {
      const call = <T>(deadlineMs: number, work: (node: CacheNode) => Promise<T>) => {
        const target = this.nodes.get(address);
        const unreachable = () => new PeerError(address, true, 'timeout');
        return this.network.call(process, target?.process, deadlineMs, unreachable, () =>
          work(target?.node as CacheNode),
        );
      };
      return {
        read: (request) => call(LEASE_MS, (node) => node.read(request)),
        blocks: (request) => call(LEASE_MS, (node) => node.blocks(request)),
        pin: (request) => call(LEASE_MS, (node) => node.pin(request)),
        forget: (request) => call(LEASE_MS, (node) => node.forget(request)),
        change: (request, ms) =>
          call(ms, (node) => node.change(request)).catch(() => call(ms, (node) => node.change(request))),
        ping: (ms) => call(ms, (node) => node.ping()).catch(() => call(ms, (node) => node.ping())),
        stats: (hottest) => call(LEASE_MS, (node) => node.stats(hottest)),
        inspect: (request) => call(LEASE_MS, (node) => node.inspect(request)),
        tally() {},
      };
    };
    return { get, keepOnly() {} };
  }
}
