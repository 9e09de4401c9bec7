// Clients and accidents in a simulated world, and the judge of what the clients saw.
import { hash } from 'node:crypto';
import { sleep } from '../../lib/async/clock.ts';
import { PIN_LIFE_MS } from '../../lib/fleet/peer.ts';
import { writeBody } from '../../lib/http/message.ts';
import { KiB } from '../../lib/memory/bytes.ts';
import { Signer, UNSIGNED_PAYLOAD } from '../../lib/s3/auth/sigv4.ts';
import { CLIENT_KEY } from '../rig/client.ts';
import { LEASE_MS } from './network.ts';
import { AILMENTS, BUCKET, World } from './world.ts';

const STORMY_LEASES = 60;
const CALM_LEASES = 40;
const NODES = ['a', 'b', 'c', 'd', 'e'];
/** The first only reads, so it is the last to learn of a new roster. */
const FRONT_ENDS = ['x', 'y', 'z'];
const SMALL_KEYS = Array.from({ length: 8 }, (_, i) => `small-${i}`);
/** With 64 KiB blocks, these have one, two and five stripes. */
const LARGE_SIZES: Record<string, number> = { blocks: 130 * KiB, stripes: 580 * KiB, huge: 2060 * KiB };
/** The huge object takes long to simulate, so only some accidents use it. */
const KEYS = [...SMALL_KEYS, 'blocks', 'stripes'];

/** A client that takes about `leases` for the whole body, and vanishes after the share of it that it `takes`. */
interface SlowClient {
  leases: number;
  takes: number;
}

export async function simulate(seed: number, hasDisks = false) {
  const world = new World(seed, hasDisks);
  const { network } = world;
  const { clock } = network;
  const seen = {
    reads: 0,
    hits: 0,
    writes: 0,
    cut: 0,
    /** Responses that began as a hit, and were cut though every node that they asked went on answering. */
    cutHits: 0,
    vanished: 0,
    stale: 0,
    mixed: 0,
    listingHits: 0,
    /** Listings that missed an acknowledged write, or once all is calm, any write that the store had carried out. */
    staleListings: 0,
    calmHits: 0,
    calmFailures: 0,
    errors: world.errors,
  };
  const signer = new Signer('us-east-1');

  // Writes are ranked by the order in which the store carried them out, whichever was sent first.
  const rankOfWrite = new Map<number, number>();
  const latestDelete = new Map<string, number>();
  const acknowledged = new Map<string, number>();
  const storedAt = new Map<string, number>();
  /** The requests, by their headers, that were cut by an overwrite. */
  const overwrittenMisses = new WeakSet<object>();
  const latestStored = new Map<string, number>();
  const writeOfEtag = new Map<string, number>();
  let writeCount = 0;
  world.onStored = ({ method, key, headers, body }) => {
    rankOfWrite.set(Number(headers['x-amz-meta-write']), rankOfWrite.size + 1);
    storedAt.set(key, clock.now());
    latestStored.set(key, rankOfWrite.size);
    if (SMALL_KEYS.includes(key)) writeOfEtag.set(hash('md5', body), Number(headers['x-amz-meta-write']));
    if (method === 'DELETE') latestDelete.set(key, rankOfWrite.size);
  };

  /** Undefined if the front end died, or the response was cut. */
  function request(method: string, key: string, headers: Record<string, string>, body?: Buffer, slow?: SlowClient) {
    const began = clock.now();
    const { process, gateway } = network.pick([...world.frontEnds.values()].slice(method === 'GET' ? 0 : 1));
    const path = `/${BUCKET}/${key}`;
    const length = { 'content-length': String(body?.length ?? 0) };
    const unsigned = {
      method,
      path,
      query: key === '' ? `list-type=2&prefix=${network.pick(['small', 'small-1'])}` : '',
      headers: { host: 'cache', ...headers, ...length },
      payloadHash: UNSIGNED_PAYLOAD,
    };
    async function* chunks() {
      if (body) yield body;
    }
    return new Promise<{ status: number; headers: Record<string, string>; body: Buffer } | undefined>((resolve) => {
      const cancel = clock.after(8 * LEASE_MS, () => resolve(undefined));
      process.run(async () => {
        const response = await gateway.handle({
          ...unsigned,
          headers: signer.sign(unsigned, CLIENT_KEY),
          body: body && chunks(),
        });
        const received: Buffer[] = [];
        let share = 0;
        let vanished = false;
        const take = async (chunk: Buffer) => {
          received.push(chunk);
          if (!slow) return;
          const part = chunk.length / Number(response.headers['content-length']);
          await sleep(process, part * slow.leases * LEASE_MS);
          share += part;
          vanished = share > slow.takes;
          if (vanished) throw new Error('The client has gone');
        };
        const whole = await writeBody(response.body, take).then(
          () => true,
          () => false,
        );
        if (!whole) seen[vanished ? 'vanished' : 'cut']++;
        // A front end cannot tell a lost message from a lost node, so only one about this object excuses a cut.
        const lostANode = (world.nodeLostAt.get(`${process.name}>${BUCKET}/${key}`) ?? 0) >= began;
        if (!whole && !vanished && !lostANode && response.headers['x-cache'] === 'HIT') seen.cutHits++;
        // The store no longer has the bytes of a miss that is overwritten, so that cut is no failure to heal.
        const isOverwritten = response.headers['x-cache'] === 'MISS' && (storedAt.get(key) ?? 0) >= began;
        if (!whole && !vanished && isOverwritten) overwrittenMisses.add(headers);
        cancel();
        resolve(whole && process.alive ? { ...response, body: Buffer.concat(received) } : undefined);
      });
    });
  }

  async function write(key = network.pick(KEYS)) {
    const id = ++writeCount;
    const body = network.random() < 0.1 ? undefined : contentOf(id, key);
    const answer = await request(body ? 'PUT' : 'DELETE', key, { 'x-amz-meta-write': String(id) }, body);
    if (!answer || answer.status >= 300) return false;
    acknowledged.set(key, Math.max(acknowledged.get(key) ?? 0, rankOfWrite.get(id) as number));
    seen.writes++;
    return true;
  }

  async function read(key = network.pick(network.random() < 0.8 ? SMALL_KEYS : KEYS), slow?: SlowClient) {
    const floor = acknowledged.get(key) ?? 0;
    const headers = network.random() < 0.25 ? { origin: 'https://app.test' } : {};
    const answer = await request('GET', key, headers, undefined, slow);
    if (!answer || answer.status >= 500) return overwrittenMisses.has(headers);
    const id = Number(answer.headers['x-amz-meta-write']);
    const rank = answer.status === 404 ? (latestDelete.get(key) ?? 0) : rankOfWrite.get(id);
    seen.reads++;
    if (rank === undefined || rank < floor) seen.stale++;
    if (answer.status === 200 && !answer.body.equals(contentOf(id, key))) seen.mixed++;
    if (answer.headers['x-cache'] === 'HIT') seen[recovered ? 'calmHits' : 'hits']++;
    return true;
  }

  async function list() {
    const floors = new Map(recovered ? latestStored : acknowledged);
    const answer = await request('GET', '', {});
    if (answer?.status !== 200) return false;
    const text = answer.body.toString();
    for (const key of SMALL_KEYS.filter((key) => key.startsWith(/<Prefix>(.*?)</.exec(text)?.[1] as string))) {
      const etag = new RegExp(`<Key>${key}</Key>.*?([0-9a-f]{32})`).exec(text)?.[1];
      const rank = etag ? rankOfWrite.get(writeOfEtag.get(etag)) : (latestDelete.get(key) ?? 0);
      if (!(rank >= (floors.get(key) ?? 0))) seen.staleListings++;
    }
    if (answer.headers['x-cache'] === 'HIT') seen.listingHits++;
    return true;
  }

  function cut(from: string, to: string, ms = network.random(6 * LEASE_MS)) {
    network.cuts.add(`${from}>${to}`);
    clock.after(ms, () => network.cuts.delete(`${from}>${to}`));
  }

  function sicken(part: 'objects' | 'roster') {
    world.sickness[part] = { ailment: network.pick(AILMENTS), share: network.pick([0.3, 1]) };
    clock.after(network.random(3 * LEASE_MS), () => {
      world.sickness[part] = undefined;
    });
  }

  /** Slow clients, of whom one vanishes, read an object that is cached and is then overwritten. */
  async function overwriteUnderSlowClients(key: string) {
    await write(key);
    await read(key);
    for (const takes of [Infinity, Infinity, network.random()]) void read(key, { leases: 3, takes });
    await sleep(clock, network.random(LEASE_MS));
    await write(key);
  }

  const someNode = () => network.pick([...world.nodes.values()]);
  const freeze = ({ process }: { process: { frozenUntil: number } }) => {
    process.frozenUntil = clock.now() + network.random(5 * LEASE_MS);
  };
  const accidents = [
    () => freeze(someNode()),
    () => freeze(network.pick([...world.frontEnds.values()])),
    () => world.startNode(network.pick(NODES)),
    () => world.startNode(network.pick(NODES)),
    // Whatever this front end was writing is left halfway.
    () => world.startFrontEnd(network.pick(FRONT_ENDS)),
    () => {
      someNode().process.alive = false;
    },
    () => {
      const { process, membership } = someNode();
      process.run(() => membership.leave().catch(() => {}));
    },
    () => cut(network.pick(FRONT_ENDS), network.pick(NODES)),
    () => cut(network.pick(NODES), network.pick([...NODES, 'store'])),
    // A node that hears neither from the store nor from most others, and can still be read from.
    () => {
      const node = network.pick(NODES);
      cut(node, 'store');
      for (const other of [...NODES, network.pick(FRONT_ENDS)]) cut(other, node);
    },
    // A node joins, the others cannot hear of it, and the writers find out before the reader.
    () => {
      const joiner = NODES.find((name) => !world.roster?.text.split('history')[0]?.includes(`"${name}"`)) ?? 'a';
      for (const name of NODES) if (name !== joiner) cut(name, 'store', LEASE_MS);
      world.startNode(joiner);
      for (const name of FRONT_ENDS.slice(1)) clock.after(LEASE_MS / 10, () => world.startFrontEnd(name));
      for (const key of SMALL_KEYS) {
        clock.after(LEASE_MS / 8, () => write(key).then(() => Promise.all([read(key), read(key), read(key)])));
      }
    },
    () => network.random() < 0.3 && world.setRoster(network.pick([undefined, '', '{"format":1,"gener'])),
  ];
  const nuisances = [
    () => sicken('objects'),
    () => sicken('roster'),
    () => read(network.pick(Object.keys(LARGE_SIZES)), { leases: network.random(4), takes: network.random() }),
    () => overwriteUnderSlowClients(network.pick(Object.keys(LARGE_SIZES))),
  ];

  let running = true;
  let recovered = false;
  async function repeat(pauseMs: number, act: () => unknown) {
    while (running) {
      await sleep(clock, network.random(2 * pauseMs));
      const judged = recovered;
      if ((await act()) === false && judged) seen.calmFailures++;
    }
  }

  for (const name of NODES.slice(0, 3)) world.startNode(name);
  for (const name of FRONT_ENDS) world.startFrontEnd(name);
  for (let i = 0; i < 8; i++) void repeat(LEASE_MS / 8, read);
  for (let i = 0; i < 3; i++) void repeat(LEASE_MS, write);
  void repeat(LEASE_MS / 8, list);
  void repeat(2.5 * LEASE_MS, () => void (network.calm || network.pick(accidents)()));
  void repeat(5 * LEASE_MS, () => void (network.calm || network.pick(nuisances)()));
  await clock.advance(STORMY_LEASES * LEASE_MS);

  // Then nothing more goes wrong, and the fleet has to heal by itself.
  network.calm = true;
  running = false;
  world.startNode(NODES[0] as string);
  await clock.advance((CALM_LEASES - 3) * LEASE_MS);
  [running, recovered] = [true, true];
  for (const act of [read, read, write]) void repeat(LEASE_MS / 8, act);
  for (let i = 0; i < 3; i++) void repeat(LEASE_MS / 200, list);
  // No message is lost now, so nothing excuses a cut hit.
  void overwriteUnderSlowClients('huge');
  await clock.advance(3 * LEASE_MS);

  // A pin whose release was overtaken has to run out.
  running = false;
  await clock.advance(PIN_LIFE_MS + 5 * LEASE_MS);
  const gauges = [
    ...[...world.frontEnds.values()].map(({ process, gateway }) => ({ process, inUse: gateway.inUse })),
    ...[...world.nodes.values()].map(({ process, node }) => ({ process, inUse: node.memory.blocks.inUse })),
  ];
  const leaks = gauges
    .filter(({ process, inUse }) => process.alive && Object.values(inUse).some((amount) => amount !== 0))
    .map(({ process, inUse }) => ({ name: process.name, ...inUse }));
  const stats = await Promise.all([...world.nodes.values()].map(({ node }) => node.stats(0)));
  return { ...seen, leaks, bytesFromDisks: stats.reduce((sum, { disk }) => sum + (disk?.readBytes ?? 0), 0) };
}

/** Every four bytes name the write, so a body of two versions cannot pass. */
function contentOf(id: number, key: string) {
  return Buffer.from(new Uint32Array((LARGE_SIZES[key] ?? 8) / 4).fill(id).buffer);
}
