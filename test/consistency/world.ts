// Nodes and front ends, put together as the commands do it, with the simulated network as their outside world.
import { type OpenNode, openNode } from '../../cache-node/start.ts';
import { type RunningGateway, startGateway } from '../../front-end/start.ts';
import { sleep } from '../../lib/async/clock.ts';
import type { Connection } from '../../lib/fleet/grpc/lane.ts';
import { parseRoster } from '../../lib/fleet/roster.ts';
import { loadSettings, type Settings } from '../../lib/settings/settings.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { createContext } from '../../lib/wiring/context.ts';
import { connectFleet } from '../../lib/wiring/fleet.ts';
import { MemoryFiles } from '../rig/memory-folder.ts';
import { SimulatedChannel, SimulatedPort } from './grpc.ts';
import { LEASE_MS, type Network, Process } from './network.ts';
import { Store } from './store.ts';

export const CLIENT_KEY = { accessKeyId: 'client', secretAccessKey: 'clientsecret' };
const PORT = 7070;
const SETTINGS = loadSettings(
  {
    CLIENT_ACCESS_KEY_ID: CLIENT_KEY.accessKeyId,
    CLIENT_SECRET_ACCESS_KEY: CLIENT_KEY.secretAccessKey,
    FLEET_ROSTER: 's3://rosters/roster.json',
    FLEET_TOKEN: 'the-token-of-the-simulation',
    FLEET_LEASE_SECONDS: String(LEASE_MS / 1000),
  },
  'front-end',
);

export const addressOf = (name: string) => `${name}:${PORT}`;
export const nameAt = (address: string) => address.split(':')[0] as string;

/** `running` is undefined until the process has started. */
export interface Member<Running> {
  process: Process;
  running?: Running;
}

export class World {
  readonly network: Network;
  readonly store: Store;
  readonly settings: Settings;
  readonly nodes = new Map<string, Member<OpenNode> & { port: SimulatedPort }>();
  readonly frontEnds = new Map<string, Member<RunningGateway>>();
  /** What the product logged as its own fault. */
  readonly errors: unknown[] = [];
  /** Those of every process that there has been. */
  readonly metrics: Metrics[] = [];
  /** When each process last lost a stream to a node. */
  readonly streamLostAt = new Map<Process, number>();
  /** How long the entries of a handover take to set out, as if many others were before them. */
  handoverDelayMs = 0;
  readsUnderGrants = 0;
  onNodeStart: (name: string) => void = () => {};
  /** A node that restarts finds its old files. */
  private readonly disks = new Map<string, MemoryFiles>();
  private readonly nodeSettings: Settings;
  private readonly settingsInUse = new Map<string, Settings>();

  constructor(network: Network, settings: Partial<Settings> = {}, ofNodes: Partial<Settings> = {}) {
    this.network = network;
    this.store = new Store(network);
    this.settings = { ...SETTINGS, ...settings };
    this.nodeSettings = { ...this.settings, ...ofNodes };
  }

  /** The nodes' addresses, as the store has them now. Undefined while the roster is missing or damaged. */
  get members() {
    const roster = parseRoster(this.store.roster?.text ?? '');
    return this.settings.FLEET_NODES ?? (typeof roster === 'object' ? roster.nodes : undefined);
  }

  /** Whether the living nodes are the whole fleet, and ready. */
  get isWhole() {
    const isDead = (name: string) => !this.nodes.get(name)?.process.alive;
    const areReady = [...this.nodes].every(([name, { running }]) => isDead(name) || running?.isReady());
    return areReady && !this.members?.map(nameAt).some(isDead);
  }

  /** Whether the condition comes true within so many leases. */
  async within(leases: number, condition: () => boolean | Promise<boolean>) {
    const { clock } = this.network;
    const deadline = clock.now() + leases * LEASE_MS;
    for (let pauseMs = LEASE_MS / 32; !(await condition()); pauseMs = Math.min(2 * pauseMs, LEASE_MS)) {
      if (clock.now() > deadline) return false;
      await sleep(clock, pauseMs);
    }
    return true;
  }

  /** In place of the process that had this name, if one did. */
  async startNode(name: string) {
    this.nodes.get(name)?.process.kill();
    const process = new Process(name, this.network);
    const member: Member<OpenNode> & { port: SimulatedPort } = { process, port: new SimulatedPort(process) };
    this.nodes.set(name, member);
    this.onNodeStart(name);
    const settings = { ...this.nodeSettings, FLEET_LISTEN_ADDR: { host: name, port: PORT } };
    this.settingsInUse.set(name, settings);
    const access = { ...this.accessOf(process), port: member.port, folder: this.folderOf(process) };
    member.running = await openNode(settings, this.contextOf(process), access);
    // The command ends if its node cannot join.
    await member.running.join().catch(() => process.kill());
  }

  /** As SIGHUP does, with a file that differs in this from the first. */
  reloadNode(name: string, changes: Partial<Settings>) {
    const { process, running } = this.nodes.get(name) ?? {};
    const [settings, { CACHE_RULES, CACHE_MAX_SIZE_BYTES }] = [this.settingsInUse.get(name), this.nodeSettings];
    process?.run(() => {
      if (!settings || !running) return;
      Object.assign(settings, { CACHE_RULES, CACHE_MAX_SIZE_BYTES }, changes);
      running.reload();
    });
  }

  /** As SIGTERM does. */
  stopNode(name: string) {
    const { process, running } = this.nodes.get(name) ?? {};
    return new Promise<void>((resolve) =>
      process?.run(async () => {
        await running?.close(LEASE_MS);
        process.kill();
        resolve();
      }),
    );
  }

  async startFrontEnd(name: string) {
    this.frontEnds.get(name)?.process.kill();
    const member: Member<RunningGateway> = { process: new Process(name, this.network) };
    this.frontEnds.set(name, member);
    const context = this.contextOf(member.process);
    const { view } = connectFleet(this.settings, context, this.accessOf(member.process));
    member.running = await startGateway(view, this.settings, context);
  }

  private contextOf(process: Process) {
    const quiet = () => {};
    const error = (fields: object, message: string) => void (process.alive && this.errors.push({ message, ...fields }));
    const log = { debug: quiet, info: quiet, warn: quiet, error };
    const context = createContext(this.settings, log, undefined, {
      clock: process,
      store: this.store.upstreamOf(process),
    });
    this.metrics.push(context.metrics);
    return context;
  }

  private accessOf(process: Process) {
    const connect = (address: string): Connection => {
      const find = () => this.nodes.get(nameAt(address))?.port as SimulatedPort;
      const channel = new SimulatedChannel(this.network, process, find);
      let hasStream = false;
      return {
        call: (...call) => channel.call(...call),
        open: (...stream) => {
          hasStream = true;
          const call = channel.open(...stream);
          const send = (message, sent) => {
            for (const { reads } of message.copyReads ?? []) this.readsUnderGrants += reads;
            const isHeldUp = this.handoverDelayMs > 0 && message.questions?.some(({ offer }) => offer?.heads.length);
            if (isHeldUp) process.after(this.handoverDelayMs, () => call.send(message, sent));
            else call.send(message, sent);
          };
          return { ...call, send };
        },
        close: () => {
          if (hasStream) this.streamLostAt.set(process, this.network.clock.now());
          channel.close();
        },
      };
    };
    return { connect, rosterFile: this.store.rosterFileOf(process) };
  }

  /** A process that has died changes its files no more. */
  private folderOf(process: Process) {
    const { network, disks } = this;
    if (!this.nodeSettings.CACHE_DISK_SIZE_BYTES) return undefined;
    if (!disks.has(process.name)) disks.set(process.name, new MemoryFiles());
    return disks.get(process.name)?.open(() => sleep(process, network.random(network.chance(0.02) ? 300 : 4)));
  }
}
