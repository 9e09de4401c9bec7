import { setImmediate as settle } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { Cache, type LoadTicket } from '../../lib/cache/index.ts';

function setUp() {
  const cache = new Cache<string, number>({ maxEntries: 10, admit: (_, value) => value >= 0 });
  const calls: { ticket: LoadTicket; resolve(value: number | undefined): void; reject(error: Error): void }[] = [];
  const read = (reloadIf?: (value: number) => boolean) =>
    cache.getOrLoad('k', (ticket) => new Promise((resolve, reject) => calls.push({ ticket, resolve, reject })), {
      reloadIf,
    });
  return { cache, calls, read };
}

describe('getOrLoad', () => {
  it('shares one load, and says whose value is fresh', async () => {
    const { calls, read } = setUp();
    const readers = [read(), read()];
    calls[0]?.resolve(1);
    expect(await Promise.all(readers)).toEqual(Array(2).fill({ value: 1, fresh: true }));
    expect([await read(), calls.length]).toEqual([{ value: 1, fresh: false }, 1]);
  });

  it('gives an error to all who wait, and does not remember it', async () => {
    const { cache, calls, read } = setUp();
    const readers = [read(), read()];
    calls[0]?.reject(new Error('down'));
    expect((await Promise.allSettled(readers)).map(({ status }) => status)).toEqual(['rejected', 'rejected']);
    await expect(cache.getOrLoad('k', () => JSON.parse('{'))).rejects.toThrow(SyntaxError);
    expect([cache.loading('k'), cache.size]).toEqual([false, 0]);
  });

  it.each([undefined, -1])('returns %s without storing it', async (value) => {
    const { cache } = setUp();
    expect([await cache.getOrLoad('k', async () => value), cache.size]).toEqual([{ value, fresh: true }, 0]);
  });

  it('never lets a load that a delete voided overwrite a later one', async () => {
    const { cache, calls, read } = setUp();
    const early = read();
    cache.delete('k');
    const late = read();
    expect(calls.map(({ ticket }) => ticket.voided)).toEqual([true, false]);
    calls[1]?.resolve(2);
    await late;
    calls[0]?.resolve(1);
    expect([(await early).value, cache.get('k')]).toEqual([1, 2]);
  });

  it('honours a delete made by the loader before it yields', async () => {
    const { cache } = setUp();
    await cache.getOrLoad('k', async () => Number(cache.delete('k')));
    expect(cache.has('k')).toBe(false);
  });

  it('removes a stored value that reloadIf turns down, and always accepts its own result', async () => {
    const { cache, calls, read } = setUp();
    cache.set('k', 1);
    const reader = read(() => true);
    expect(cache.has('k')).toBe(false);
    calls[0]?.resolve(2);
    expect(await reader).toEqual({ value: 2, fresh: true });
  });

  it('starts one more load for all who turn down the one that they joined', async () => {
    const { cache, calls, read } = setUp();
    const readers = [read(), read((value) => value < 2), read((value) => value < 2)];
    calls[0]?.resolve(1);
    await settle();
    calls[1]?.resolve(2);
    expect((await Promise.all(readers)).map(({ value }) => value)).toEqual([1, 2, 2]);
    expect(cache.stats).toMatchObject({ hits: 0, misses: 3, loads: 2 });
  });
});

it('with keepWhileLoading, a value that one caller turns down stays for the others until it is replaced', async () => {
  const cache = new Cache<string, string>({ maxEntries: 10 });
  cache.set('key', 'old');
  const options = { reloadIf: () => true, keepWhileLoading: true };
  await expect(cache.getOrLoad('key', () => Promise.reject(new Error('down')), options)).rejects.toThrow('down');
  const loading = cache.getOrLoad('key', async () => 'new', options);
  expect([cache.get('key'), (await loading).value, cache.get('key')]).toEqual(['old', 'new', 'new']);
});
