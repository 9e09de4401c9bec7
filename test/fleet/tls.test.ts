import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect as connectHttp2, createSecureServer } from 'node:http2';
import { type AddressInfo, connect as connectTcp, createServer } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { probeNodes } from '../../cli/servers/probe-nodes.ts';
import { CHANGE, EXCHANGE, PING } from '../../lib/fleet/grpc/contract.ts';
import { FleetTls } from '../../lib/fleet/grpc/fleet-tls.ts';
import { Channel } from '../../lib/grpc/channel.ts';
import { type GrpcError, STATUS } from '../../lib/grpc/framing.ts';
import { addHealth } from '../../lib/grpc/health.ts';
import { Server, unary } from '../../lib/grpc/server.ts';
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import { freePort } from '../../lib/net/address.ts';
import { identityFrom } from '../../lib/net/identity.ts';
import { loadSettings } from '../../lib/settings/settings.ts';
import { connectFleet } from '../../lib/wiring/fleet.ts';
import { operate } from '../operating/in-process.ts';
import { digest } from '../rig/client.ts';
import { IS_LONG } from '../rig/long.ts';
import { systemForTest } from '../rig/system.ts';

const [OLD, NEW, STRANGE] = ['old', 'new', 'strange'].map((word) => word.padEnd(32, '-token'));

/** `seen` has the authorization of each call that reached a handler. */
async function startServer(tokens: string[], isRequired = false) {
  const state = { tokens, seen: [] as string[] };
  const server = new Server(new FleetTls(() => state.tokens, isRequired));
  const noting = (handler) => (call) => handler(call, state.seen.push(call.headers.authorization));
  addHealth(server, 'service')(true);
  for (const method of [PING, CHANGE]) server.add(method as typeof PING, noting(unary(async () => ({}))));
  server.add(
    EXCHANGE,
    noting(({ send, end }) => ({ receive: () => send({}), drained: end })),
  );
  onTestFinished(() => server.close());
  const port = await server.listen({ host: '127.0.0.1', port: 0 });
  return Object.assign(state, { port, address: `127.0.0.1:${port}` });
}

function channelTo(address: string, tokens?: string[]) {
  const channel = new Channel(address, tokens && new FleetTls(() => tokens));
  onTestFinished(() => channel.close());
  return channel;
}

/** How a stream and a unary call end, which must be alike. Undefined if they succeed. */
async function outcomeOf(channel: Channel) {
  const [ofStream, ofCall] = await Promise.all([
    new Promise<GrpcError>((ended) => channel.open(EXCHANGE, 'sent', { receive() {}, ended }).end()),
    channel.call(PING, 'sent', {}, 10_000).then(
      () => undefined,
      (error) => error,
    ),
  ]);
  expect(ofCall?.code).toBe(ofStream?.code);
  if (ofCall?.code === STATUS.unauthenticated) expect(ofCall.message).toBe(ofStream.message);
  return ofStream && `${ofStream.code} ${ofStream.message}`;
}

test('a token gives the certificate that it always has, so that all releases trust each other', () => {
  const { certificate } = identityFrom(OLD);
  expect([certificate.fingerprint256, certificate.verify(certificate.publicKey)]).toEqual([
    '1F:74:13:33:FB:DE:9C:A5:D1:6A:98:CF:BC:61:C5:09:F7:B2:7A:2D:11:EC:DC:25:06:27:65:AC:0F:A1:4D:BC',
    true,
  ]);
});

describe('a call', () => {
  test.each([
    [[OLD], [OLD]],
    [[OLD, NEW], [OLD]],
    [[OLD], [OLD, NEW]],
    [
      [NEW, OLD],
      [OLD, NEW],
    ],
    [[NEW], [NEW, OLD]],
  ])('with %j reaches a server with %j, and counts as having its first token', async (own, servers) => {
    const server = await startServer(servers, true);
    expect(await outcomeOf(channelTo(server.address, own))).toBeUndefined();
    expect(server.seen).toEqual([`Bearer ${own[0]}`, `Bearer ${own[0]}`]);
  });

  test.each([
    ['to a server with another token', [STRANGE], [OLD], /^16 .*not trusted.*FLEET_TOKEN/],
    ['with a token that the server does not know', [STRANGE, OLD], [OLD], /^16 .*does not accept.*FLEET_TOKEN/],
    ['with no usable token', ['short'], [OLD], /^16 .*not trusted/],
    ['to a server with no usable token', [OLD], ['short'], /^16 .*speaks no TLS/],
    ['in clear text to a server that requires TLS', undefined, [OLD], /^16 .*FLEET_TLS=require/],
  ])('%s is refused with the reason, and not as if the server were dead', async (_, own, servers, reason) => {
    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
    vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => void vi.unstubAllEnvs());
    const server = await startServer(servers, true);
    expect([await outcomeOf(channelTo(server.address, own)), server.seen]).toEqual([expect.stringMatching(reason), []]);
  });

  test('takes a server for dead that is gone, or that hangs up in the handshake', async () => {
    const rude = createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
    onTestFinished(() => void rude.close());
    for (const port of [await freePort(), (rude.address() as AddressInfo).port])
      expect(await outcomeOf(channelTo(`127.0.0.1:${port}`, [OLD]))).toMatch(/^14 /);
  });

  test('never sends the token itself over TLS, not even to a server that it trusts', async () => {
    const { key, certificate } = identityFrom(OLD);
    const received = [];
    const server = createSecureServer({ key, cert: certificate.toString() }).on('stream', (stream, headers) => {
      received.push(headers.authorization);
      stream.respond({ 'grpc-status': STATUS.notFound }, { endStream: true });
    });
    onTestFinished(() => void server.close());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    await outcomeOf(channelTo(`127.0.0.1:${(server.address() as AddressInfo).port}`, [NEW, OLD]));
    expect(received).toEqual([undefined, undefined]);
  });

  test('in clear text is taken too, however much of it comes at once', async () => {
    const server = await startServer([OLD, 'sent']);
    const channel = channelTo(server.address);
    await channel.call(CHANGE, OLD, { names: ['x'.repeat(MiB)] }, 10_000);
    expect([await outcomeOf(channel), server.seen]).toEqual([
      undefined,
      [OLD, 'sent', 'sent'].map((it) => `Bearer ${it}`),
    ]);
  });
});

describe('a server', () => {
  test('gives a caller with no certificate only the health service, even if it sends the token', async () => {
    const { address, seen } = await startServer([OLD], true);
    const ca = identityFrom(OLD).certificate.toString();
    const session = connectHttp2(`https://${address}`, { ca, servername: 's3-cache' });
    onTestFinished(() => session.destroy());
    const statusOf = async (path: string) => {
      const headers = { ':method': 'POST', ':path': path, 'content-type': 'application/grpc' };
      const stream = session.request({ ...headers, authorization: `Bearer ${OLD}` }).end(Buffer.alloc(5));
      const [response] = await once(stream.resume(), 'response');
      return response['grpc-status'] ?? 'answered';
    };
    expect([await statusOf('/grpc.health.v1.Health/Check'), await statusOf(PING.path), seen]).toEqual([
      'answered',
      '16',
      [],
    ]);
  });

  test('speaks nothing older than TLS 1.3 and nothing but HTTP/2, and outlives a broken handshake', async () => {
    const { address, port } = await startServer([OLD]);
    const options = { host: '127.0.0.1', port, ca: identityFrom(OLD).certificate.toString(), servername: 's3-cache' };
    const [error] = await once(connectTls({ ...options, maxVersion: 'TLSv1.2' }), 'error');
    expect(error.code).toBe('ERR_SSL_TLSV1_ALERT_PROTOCOL_VERSION');
    const garbled = connectTcp(port, '127.0.0.1');
    garbled.write(Buffer.from(`\x16${'nonsense'.repeat(9)}`));
    for (const socket of [connectTls(options), garbled]) socket.on('error', () => {}).resume();
    await vi.waitUntil(() => garbled.closed, 10_000);
    expect(await outcomeOf(channelTo(address, [OLD]))).toBeUndefined();
  });

  test.each(['TLS', 'clear text'])(
    'closes the connections in %s of a token that it no longer accepts',
    async (kind) => {
      const server = await startServer([OLD, NEW]);
      const ended: string[] = [];
      const streams = [OLD, NEW].map(async (token) => {
        const channel = channelTo(server.address, kind === 'TLS' ? [token, OLD] : undefined);
        await new Promise((receive) =>
          channel.open(EXCHANGE, token, { receive, ended: () => ended.push(token) }).send({}),
        );
      });
      await Promise.all(streams);
      server.tokens = [NEW];
      await vi.waitUntil(() => ended.length > 0, 10_000);
      expect([await outcomeOf(channelTo(server.address, [NEW])), ended]).toEqual([undefined, [OLD]]);
    },
  );

  test.runIf(IS_LONG)(
    'keeps 1,024 connections that are silent or stuck in a handshake, and then drops the oldest',
    async () => {
      const { address, port } = await startServer([OLD]);
      const closed: number[] = [];
      for (let i = 0; i < 1025; i++) {
        const socket = connectTcp(port, '127.0.0.1').on('error', () => {});
        if (i % 2 === 0) socket.write('\x16');
        await once(
          socket.on('close', () => closed.push(i)),
          'connect',
        );
      }
      await channelTo(address, [OLD]).call(PING, '', {}, 10_000);
      await vi.waitFor(() => expect(closed).toEqual([0, 1]), 10_000);
    },
  );
});

describe('a fleet', () => {
  const WITH_TLS = { FLEET_TOKEN: OLD, FLEET_TLS: 'require' };

  test.each([
    ['off', true],
    ['on', false],
  ])('with FLEET_TLS=%s shows names and bytes on the wire: %s', async (FLEET_TLS, shows) => {
    const system = await systemForTest({ nodes: 1, env: { FLEET_TOKEN: OLD } });
    const passed: Buffer[] = [];
    const relay = createServer((near) => {
      const far = connectTcp(Number(system.nodes[0].address.split(':')[1]), '127.0.0.1');
      for (const socket of [near, far]) socket.on('data', (chunk) => passed.push(chunk)).on('error', () => {});
      near.pipe(far).pipe(near);
    });
    await once(relay.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void relay.close());
    const FLEET_NODES = `127.0.0.1:${(relay.address() as AddressInfo).port}`;
    const { client } = await system.addFrontEnd({ FLEET_TLS, FLEET_NODES, CACHE_LOCAL_SIZE_BYTES: '0' });
    for (const body of [randomBytes(100), randomBytes(300 * KiB)]) {
      const name = system.newName();
      await client.put(name, body);
      const [, hit] = [await client.get(name), await client.get(name)];
      expect([hit.cache, digest(hit.body)]).toEqual(['HIT', digest(body)]);
      expect([name, body.subarray(0, 16)].map((it) => Buffer.concat(passed).includes(it))).toEqual([shows, shows]);
    }
  });

  test('moves to new connections when its tokens change, so that no call fails when the old one goes', async () => {
    const { settings, context, logs } = await systemForTest({ nodes: 0, env: WITH_TLS });
    const server = await startServer([OLD, NEW]);
    let tokens = [OLD, NEW];
    const { peers } = connectFleet({ ...settings, FLEET_NODES: [server.address] }, context, { tokens: () => tokens });
    onTestFinished(() => peers.close());
    const peer = peers.get(server.address);
    const useBoth = async (calls: number) => {
      peer.tally({ hits: 1 });
      await peer.ping(10_000);
      await vi.waitUntil(() => server.seen.length === calls, 10_000);
    };
    await useBoth(2);
    tokens = [NEW, OLD];
    await useBoth(4);
    expect([server.seen, logs]).toEqual([[OLD, OLD, NEW, NEW].map((token) => `Bearer ${token}`), []]);
  });

  test.each([
    ['another token', { FLEET_TOKEN: STRANGE }, 'so it has another FLEET_TOKEN'],
    ['no TLS', { FLEET_TLS: 'off' }, 'The node has FLEET_TLS=require'],
  ])('tells a front end with %s why, and loses no node to it', async (_, env, cause) => {
    const system = await systemForTest({ nodes: 2, roster: true, env: WITH_TLS });
    const [name, odd] = [system.newName(), await system.addFrontEnd(env)];
    expect((await system.client.put(name, 'text')).status).toBe(200);
    // The write of `doctor` tries for five leases, and would remove a node that it took for dead.
    const { stdout } = await operate(odd, IS_LONG ? ['doctor', `s3://${system.bucket}/`] : ['stats']);
    expect([stdout.includes(cause), stdout.includes('did not confirm')]).toEqual([true, IS_LONG]);
    const logged = JSON.stringify(system.logs);
    expect([logged.includes(cause), logged.includes('Removing')]).toEqual([true, false]);
    expect(await odd.client.get(name)).toMatchObject({ text: 'text', cache: 'BYPASS' });

    const refused = { verdict: 'bad', fields: { error: expect.stringContaining(cause) } };
    expect(await probeNodes(odd.settings)).toMatchObject([refused, refused]);
    expect(await probeNodes(system.settings)).toMatchObject([{ verdict: 'good', fields: { nodes: 2 } }]);
  });

  test.each([undefined, 'short', `${OLD},short`])('does not start with TLS and the token %s', (FLEET_TOKEN) => {
    expect(() => loadSettings({ FLEET_TLS: 'on', FLEET_TOKEN }, 'node')).toThrow('FLEET_TOKEN of at least 32');
  });
});
