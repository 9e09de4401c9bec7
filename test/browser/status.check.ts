import { expect, onTestFinished, test } from 'vitest';
import { serveForTest } from '../cli/processes.ts';
import { pageForTest } from '../rig/chromium.ts';
import { spawnNode, spawnServe } from '../rig/cli.ts';
import { RawClient } from '../rig/client.ts';
import { refuse, startStore } from '../rig/store.ts';
import { CLIENT_ENV } from '../rig/system.ts';

const SHOTS = process.env.SCREENSHOTS_DIR;
const PATIENCE = { timeout: 15_000, interval: 50 };

test('the status page draws live traffic, fits a phone in the dark, and notices an outage and a restart', {
  timeout: 90_000,
}, async () => {
  const markup = '<img src=x>';
  const [server, { page }] = await Promise.all([
    serveForTest({ ADMIN_ADDR: '127.0.0.1:0', CLOUDWATCH_SERVICE: markup }),
    pageForTest(),
  ]);
  const { client, store, bucket, adminUrl } = server;
  const [problems, origins] = [[], new Set()];
  page.on('pageerror', (error) => problems.push(error.message));
  // What the Content-Security-Policy blocks is reported on the console.
  page.on('console', (message) => /ERR_CONNECTION|ERR_EMPTY/.test(message.text()) || problems.push(message.text()));
  page.on('request', (request) => origins.add(new URL(request.url()).origin));
  const text = (selector: string) => page.locator(selector).innerText();
  const latest = async (chart: string) => (await page.locator(`#${chart} b`).allInnerTexts()).join(' ');

  await client.put(`${bucket}/private`, 'text');
  await client.get(`${bucket}/private`);
  await page.goto(adminUrl);
  await expect.poll(() => text('#state'), PATIENCE).toBe('No problems');
  const afterHit = (chart: string) => () => client.get(`${bucket}/private`).then(() => latest(chart));
  await expect.poll(afterHit('share'), PATIENCE).toBe('100% 100%');
  expect(await latest('requests')).toMatch(/^[\d.]*[1-9][\d.]* 0 0 0$/);
  expect(await latest('latency')).toMatch(/^[\d.]+ ms [\d.]+ m?s$/);
  expect(await page.locator('#share path.green').count()).toBeGreaterThan(0);

  store.intercept('/broken', refuse(500, 'InternalError'));
  await client.get(`${bucket}/broken`, { headers: { 'cache-control': 'no-store' } });
  await expect.poll(() => latest('errors'), PATIENCE).not.toBe('0');
  await expect.poll(() => text('#bypasses'), PATIENCE).toMatch(/no-store\s+1\s+the request says/);
  expect(await text('#nodes')).toMatch(/local\s+Up\s+[\d.]+ K?i?B of [\d.]+ [MG]iB\s+None/);
  expect(await text('#settings')).toContain(markup);
  expect(await page.content()).not.toContain('private');

  const background = () => page.evaluate(() => getComputedStyle(document.documentElement).backgroundColor);
  const light = await background();
  await page.emulateMedia({ colorScheme: 'dark' });
  expect(await background()).not.toBe(light);
  await page.setViewportSize({ width: 360, height: 740 });
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);

  await server.stop();
  await expect.poll(() => text('#state'), PATIENCE).toContain('The server has not answered since');
  await serveForTest({ ADMIN_ADDR: new URL(adminUrl).host });
  await expect.poll(() => text('#state'), PATIENCE).toBe('No problems');
  expect(await text('#bypasses')).toBe('None so far.');
  expect(problems).toEqual([]);
  expect([...origins]).toEqual([adminUrl]);
});

/** Runs in the page: the texts whose contrast with what is behind them is under 4.5, by WCAG's formula. */
function faintTexts() {
  const luminance = (colour: string) => {
    const linear = (value: number) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4);
    const [red, green, blue] = colour.match(/[\d.]+/g).map((it) => linear(Number(it) / 255));
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05;
  };
  const behind = (element) => {
    const { backgroundColor } = getComputedStyle(element);
    return backgroundColor === 'rgba(0, 0, 0, 0)' ? behind(element.parentElement) : backgroundColor;
  };
  return [...document.querySelectorAll('body *')].flatMap((element) => {
    const ratio = luminance(getComputedStyle(element).color) / luminance(behind(element));
    return Math.max(ratio, 1 / ratio) < 4.5 ? element.textContent : [];
  });
}

test("a fleet's page shows what was saved, a planned stop, a failing store and a lost node", {
  timeout: 120_000,
}, async () => {
  const store = await startStore();
  onTestFinished(() => store.close());
  const bucket = await store.createBucket();
  const env = { ...store.env, ...CLIENT_ENV, FLEET_ROSTER: `s3://${bucket}/roster.json`, FLEET_LEASE_SECONDS: '2' };
  const ending = (server) => {
    onTestFinished(() => void server.child.kill('SIGKILL'));
    return server;
  };
  const [{ page }, stopped, killed] = await Promise.all([
    pageForTest(),
    ...[1, 2, 3].map(() => spawnNode(env).then(ending)),
  ]);
  const frontEnd = ending(await spawnServe({ ...env, ADMIN_ADDR: '127.0.0.1:0' }));
  const client = new RawClient(frontEnd.url);
  const errors = [];
  page.on('pageerror', (error) => errors.push(error.message));
  const text = (selector: string) => page.locator(selector).innerText();
  const shows = (selector: string, pattern: RegExp) => expect.poll(() => text(selector), PATIENCE).toMatch(pattern);
  const shoot = (name: string) => SHOTS && page.screenshot({ path: `${SHOTS}/${name}.png`, fullPage: true });

  const names = Array.from({ length: 30 }, (_, i) => `${bucket}/private/${i}`);
  for (const name of names) await client.put(name, Buffer.alloc(1024));
  for (let pass = 0; pass < 5; pass++) for (const name of names) await client.get(name);
  await page.goto(/"url":"([^"]+)".*"The admin port is open"/.exec(frontEnd.output.stdout)[1]);
  await shows('#totals', /Hit ratio\s+80%\s+120 of 150 reads.*80%.*Requests saved\s+120.*Bytes saved\s+120 KiB/s);
  await expect(page.getByRole('progressbar', { name: `Memory of ${killed.address}` }).count()).resolves.toBe(1);

  await page.locator('#nodes code').first().selectText();
  const selected = await page.evaluate(() => String(getSelection()));
  for (const name of names) await client.get(name);
  await shows('#totals', /150 of 180 reads/);
  expect([selected, await page.evaluate(() => String(getSelection()))]).toEqual([
    expect.stringMatching(/:\d+$/),
    selected,
  ]);

  await page.evaluate(() => {
    const state = document.getElementById('state');
    new MutationObserver(() => (globalThis.alarm = state.textContent)).observe(state, {
      childList: true,
      subtree: true,
    });
  });
  await stopped.stop();
  await shows('#nodes', new RegExp(`${stopped.address}\\s+Stopped on .*, as planned`));
  await shows('#handover', /not fetched again: [\d.]+ K?i?B and \d+ objects?/);
  expect(await page.evaluate(() => globalThis.alarm)).toBeUndefined();
  expect(await text('#totals')).toMatch(/150 of 180 reads/);
  await shoot('stopped');

  await killed.stop('SIGKILL');
  await shows('#nodes', new RegExp(`${killed.address}\\s+Lost on .*, because it did not answer`));
  await page.reload();
  await shows('#problems', new RegExp(`^Warning\\s+A node was lost at .*${killed.address}\\)\\s+Find the cause`));

  store.intercept('/private/', refuse(403, 'InvalidAccessKeyId'));
  await expect
    .poll(() => client.get(`${bucket}/private/new`).then(() => text('#problems')), { ...PATIENCE, interval: 500 })
    .toMatch(/^Error\s+The store refuses .*InvalidAccessKeyId.*Check UPSTREAM_ACCESS_KEY_ID/s);
  expect(await page.locator('#state.red').innerText()).toMatch(/^\d problems$/);
  expect(await page.content()).not.toMatch(new RegExp(`private|${bucket}`));
  expect(await page.evaluate(faintTexts)).toEqual([]);
  await shoot('failing');
  await page.emulateMedia({ colorScheme: 'dark' });
  await page.setViewportSize({ width: 360, height: 740 });
  expect(await page.evaluate(faintTexts)).toEqual([]);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
  await shoot('phone');

  // A handover of so little is over between two reports, so this one is written into them, with a dry run.
  await page.route('**/status.json', async (route) => {
    const report = await (await route.fetch()).json();
    report.nodes[0].figures.toReceive = 1234;
    await route.fulfill({ json: { ...report, problems: [], isDryRun: true } });
  });
  await shows('#handover', /^A handover is under way\. Entries still to come: 1,234\./);
  await shows('#nodes', /Taking over/);
  await shows('#totals-title', /^Dry run: what the cache would have served/);
  await page.unrouteAll({ behavior: 'ignoreErrors' });
  expect(errors).toEqual([]);
});
