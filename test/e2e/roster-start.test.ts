import { describe, expect, onTestFinished, test } from 'vitest';
import { spawnCli } from '../rig/cli.ts';
import { type Interceptor, refuse } from '../rig/store.ts';
import { systemForTest, useSystem } from '../rig/system.ts';

describe('a node refuses to start', () => {
  const system = useSystem({ nodes: 0 });
  const startOn = (name: string) => system.addNode({ FLEET_ROSTER: `s3://${name}` });

  test.each([
    ["somebody's object", 'precious data', /not a roster/],
    ['a roster of a later format', '{"format":2}', /later release/],
  ])('on %s, and leaves it alone', async (_, text, message) => {
    const name = system.newName();
    await system.store.direct.put(name, text);
    await expect(startOn(name)).rejects.toThrow(message);
    expect((await system.store.direct.get(name)).text).toBe(text);
  });

  test('on a bucket that does not exist', async () => {
    await expect(startOn('no-such-bucket/roster')).rejects.toThrow(
      /Cannot read the roster s3:\/\/no-such-bucket\/roster of FLEET_ROSTER: NoSuchBucket/,
    );
  });

  test('when it is denied access, and asks only once', async () => {
    const name = system.newName();
    system.store.intercept(name, refuse(403, 'AccessDenied'));
    await expect(startOn(name)).rejects.toThrow(/Cannot read the roster .*: AccessDenied/);
    expect(system.store.requests(name)).toHaveLength(1);
  });

  test.each(['if-match', 'if-none-match'])('on a store that ignores %s', async (ignored) => {
    const name = system.newName();
    system.store.intercept(`PUT /${name}`, async ({ headers, incoming, outgoing, pass }) => {
      if (!headers[ignored]) return pass();
      await system.store.direct.put(name, Buffer.concat(await incoming.toArray()));
      outgoing.end();
    });
    await expect(startOn(name)).rejects.toThrow(/ignores If-Match or If-None-Match.*FLEET_ROSTER_ENDPOINT/);
  });
});

test('a roster of format 1 opens whole', async () => {
  const system = await systemForTest({ nodes: 0 });
  const name = system.newName();
  await system.store.direct.put(
    name,
    '{"format":1,"generation":"kept","leaseMs":2500,"epoch":7,"nodes":[],"history":[["127.0.0.1:1"]]}\n',
  );
  const { address } = await system.addNode({ FLEET_ROSTER: `s3://${name}` });
  expect(JSON.parse((await system.store.direct.get(name)).text)).toEqual({
    format: 1,
    generation: 'kept',
    leaseMs: 2500,
    epoch: 8,
    nodes: [address],
    history: [[], ['127.0.0.1:1']],
  });
});

describe('a node that is starting', () => {
  const system = useSystem({ nodes: 0 });

  test.each<[string, string, Interceptor]>([
    ['a 503', 'GET', refuse(503, 'SlowDown')],
    ['a 503 to a write', 'PUT', refuse(503, 'SlowDown')],
    ["a proxy's 502", 'GET', ({ outgoing }) => outgoing.writeHead(502).end('<html><hr>Bad gateway')],
    ['a reset', 'GET', ({ outgoing }) => outgoing.destroy()],
    [
      'a reset in the body',
      'GET',
      ({ outgoing }) => outgoing.writeHead(200, { 'content-length': 99 }).write('{', () => outgoing.destroy()),
    ],
    ['silence', 'GET', () => {}],
    ['silence in the body', 'GET', ({ outgoing }) => outgoing.writeHead(200, { 'content-length': 99 }).write('{')],
  ])('rides out %s', async (_, method, fail) => {
    const name = system.newName();
    const heal = system.store.intercept(`${method} /${name}`, (request) => {
      heal();
      return fail(request);
    });
    const node = await system.addNode({ FLEET_ROSTER: `s3://${name}` });
    expect(system.store.requests(name).length).toBeLessThanOrEqual(10);
    expect(JSON.parse((await system.store.direct.get(name)).text).nodes).toEqual([node.address]);
    await node.close();
  });

  test('is healthy but not ready while the store says 503, backs off, and stops on SIGTERM', async () => {
    const name = system.newName();
    system.store.intercept(name, refuse(503, 'SlowDown'));
    const node = spawnCli(['node'], { ...system.env, FLEET_ROSTER: `s3://${name}`, ADMIN_ADDR: '127.0.0.1:0' });
    onTestFinished(() => void node.child.kill('SIGKILL'));
    const [, admin] = await node.printed(/"url":"([^"]+)".*"The admin port is open"/);
    await node.printed(/"retryInMs":800/);
    expect([(await fetch(`${admin}/healthz`)).status, (await fetch(`${admin}/readyz`)).status]).toEqual([200, 503]);
    const { status, stdout } = await node.stop();
    expect([status, stdout.includes('Serving the fleet')]).toEqual([0, false]);
    expect(system.store.requests(name).length).toBeLessThan(9);
  });
});
