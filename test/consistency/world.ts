// The real gateway, node and roster code, wired to the simulated network in place of gRPC and HTTP.

import { Membership } from '../../cache-node/membership/membership.ts';
import { LeasedOwnership } from '../../cache-node/membership/ownership.ts';
import { CacheNode } from '../../cache-node/node.ts';
import { Gateway } from '../../front-end/gateway.ts';
import { sleep } from '../../lib/async/clock.ts';
import { type Peer, PeerError, type Peers } from '../../lib/fleet/peer.ts';
import { type RosterFile, RosterKeeper, RosterUnavailable, type RosterVersion } from '../../lib/fleet/roster-keeper.ts';
import { FleetView } from '../../lib/fleet/view.ts';
import { collect, KiB, MiB, NO_BYTES } from '../../lib/memory/bytes.ts';
import { errorResponse, S3Error } from '../../lib/s3/errors.ts';
import { type Upstream, UpstreamError } from '../../lib/s3/upstream/upstream.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { Metrics } from '../../lib/telemetry/metrics.ts';
import type { Context } from '../../lib/wiring/context.ts';
import type { Call } from '../../sandbox/s3/call.ts';
import { MemoryS3 } from '../../sandbox/s3/memory-s3.ts';
import { respond } from '../../sandbox/s3/server.ts';
import { CLIENT_KEY } from '../rig/client.ts';
import { MemoryFiles } from '../rig/memory-folder.ts';
import { asUpstreamResponse } from '../rig/upstream.ts';
import { LEASE_MS, Network, Process } from './network.ts';

export const BUCKET = 'bucket';

const ENV = {
  CLIENT_ACCESS_KEY_ID: CLIENT_KEY.accessKeyId,
  CLIENT_SECRET_ACCESS_KEY: CLIENT_KEY.secretAccessKey,
  CACHE_BLOCK_SIZE_BYTES: '64KiB',
  CACHE_RULES: JSON.stringify([{ prefix: `${BUCKET}/small`, listSeconds: 60 }]),
};
const settings = loadSettings(ENV, 'front-end');
/** Memory for a few heads and no block, and a disk that soon fills. */
const diskSettings = { ...settings, CACHE_MAX_SIZE_BYTES: 12 * KiB, CACHE_DISK_SIZE_BYTES: 4 * MiB };

const STORE_TIMEOUT_MS = 4 * LEASE_MS;

export const AILMENTS = ['slow', 'reset', 'reset-in-body', 'throttle'] as const;
type Ailment = (typeof AILMENTS)[number];
type StorePart = 'objects' | 'roster';

export class World {
  readonly network: Network;
  readonly nodes = new Map<string, { process: Process; node: CacheNode; membership: Membership }>();
  readonly frontEnds = new Map<string, { process: Process; gateway: Gateway }>();
  /** What the product logged as its own fault. */
  readonly errors: unknown[] = [];
  /** Told of each write at the moment that the store carries it out. */
  onStored: (call: Call) => void = () => {};
  roster: RosterVersion | undefined;
  /** What is wrong with the store, and for what share of the requests. */
  readonly sickness: Partial<Record<StorePart, { ailment: Ailment; share: number } | undefined>> = {};
  /** The sender of each request for the roster. */
  readonly rosterRequests: string[] = [];
  /** By `front end>object`: when a call about its blocks last went unanswered, or the node that it went to started. */
  readonly nodeLostAt = new Map<string, number>();
  private rosterWrites = 0;
  private readonly s3 = new MemoryS3([BUCKET]);
  private readonly store: Process;

  /** By node, in a world with disks. A node that restarts finds its old files. */
  readonly disks: Map<string, MemoryFiles> | undefined;

  constructor(seed: number, hasDisks = false) {
    this.disks = hasDisks ? new Map() : undefined;
    this.network = new Network(seed);
    this.store = new Process('store', this.network);
  }

  /** In place of the process that had this name, if one did. */
  startNode(name: string) {
    const process = this.replace(this.nodes.get(name)?.process, name);
    const context = this.contextOf(process);
    const ownership = new LeasedOwnership(name, process);
    const surroundings = { ownership, peers: this.peersOf(process), folder: this.folderOf(process) };
    const node = new CacheNode(this.disks ? diskSettings : settings, context, surroundings);
    void node.start();
    ownership.onMoved = (moved) => node.forgetHeads(moved);
    const membership = new Membership(name, ownership, this.keeperOf(process, context), this.peersOf(process), context);
    this.nodes.set(name, { process, node, membership });
    // A node that is told to leave before it has joined gives up.
    membership.join().catch(() => {});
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

  /** A process that has died changes its files no more. */
  private folderOf(process: Process) {
    const { network, disks } = this;
    if (!disks?.has(process.name)) disks?.set(process.name, new MemoryFiles());
    return disks?.get(process.name)?.open(() => sleep(process, network.random(network.random() < 0.02 ? 300 : 4)));
  }

  private contextOf(process: Process): Context {
    const quiet = () => {};
    const log = { debug: quiet, info: quiet, warn: quiet, error: (fields: unknown) => void this.errors.push(fields) };
    return { clock: process, upstream: this.upstreamOf(process), metrics: new Metrics(), log };
  }

  private ailmentOf(part: StorePart) {
    const sickness = this.sickness[part];
    return sickness && this.network.random() < sickness.share ? sickness.ailment : undefined;
  }

  /** Undefined if the store throttled the request. A reset may come before the work or after it. */
  private async askStore<T>(process: Process, ailment: Ailment | undefined, timeoutMs: number, work: () => T) {
    const { network, store } = this;
    const timedOut = () => new UpstreamError('timeout', true);
    const answer = await network.call(process, store, timeoutMs, timedOut, async () => {
      if (ailment === 'slow') await sleep(store, network.random(1.5 * LEASE_MS));
      return ailment === 'throttle' || (ailment === 'reset' && network.random() < 0.5) ? undefined : { value: work() };
    });
    if (ailment === 'reset') throw new UpstreamError('reset', true);
    return answer;
  }

  private upstreamOf(process: Process): Upstream {
    return {
      send: async ({ body: given = NO_BYTES, ...request }) => {
        const call = { ...request, body: Buffer.isBuffer(given) ? given : await collect(given, Infinity, Error) };
        const ailment = this.ailmentOf('objects');
        const answer = await this.askStore(process, ailment, STORE_TIMEOUT_MS, () => {
          if (call.method !== 'GET' && call.method !== 'HEAD') this.onStored(call);
          return respond(this.s3, call);
        });
        const whole = answer?.value ?? errorResponse(new S3Error('SlowDown', 'Slow down.'), call.method);
        const response = asUpstreamResponse(whole);
        if (ailment !== 'reset-in-body' || !Buffer.isBuffer(whole.body) || whole.body.length === 0) return response;
        return { ...response, body: resetAfter(whole.body.subarray(0, this.network.random(whole.body.length))) };
      },
    };
  }

  private keeperOf(process: Process, { log }: Context) {
    const ask = async <T>(timeoutMs: number, work: () => T) => {
      this.rosterRequests.push(process.name);
      const ailment = this.ailmentOf('roster');
      const answer = await this.askStore(process, ailment, timeoutMs, work).catch(() => undefined);
      if (!answer || ailment === 'reset-in-body') throw new RosterUnavailable('The store gave no answer');
      return answer.value;
    };
    const file: RosterFile = {
      read: (timeoutMs) => ask(timeoutMs, () => this.roster),
      write: (text, etag) =>
        ask(STORE_TIMEOUT_MS, () => {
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
      const aboutBlocks = <T>({ name }: { name: string }, work: (node: CacheNode) => Promise<T>) => {
        const link = `${process.name}>${name}`;
        const lostAt = (at = 0) => this.nodeLostAt.set(link, Math.max(at, this.nodeLostAt.get(link) ?? 0));
        lostAt(this.nodes.get(address)?.process.startedAt);
        return call(LEASE_MS, work).catch((error) => {
          lostAt(this.network.clock.now());
          throw error;
        });
      };
      return {
        read: (request) => call(LEASE_MS, (node) => node.read(request)),
        list: (request) => call(LEASE_MS, (node) => node.list(request)),
        blocks: (request) => aboutBlocks(request, (node) => node.blocks(request)),
        pin: (request) => aboutBlocks(request, (node) => node.pin(request)),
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

async function* resetAfter(part: Buffer) {
  if (part.length > 0) yield part;
  throw new UpstreamError('reset', true);
}
