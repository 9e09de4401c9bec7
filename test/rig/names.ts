import dns from 'node:dns';
import { isIP } from 'node:net';
import { onTestFinished, vi } from 'vitest';

/** For one test, every name under `.test` has these addresses. Returns the names that are looked up. */
export function resolveTestNames(addresses = ['127.0.0.1']) {
  const { lookup } = dns;
  const names: string[] = [];
  const spy = vi.spyOn(dns, 'lookup').mockImplementation((name, options, done) => {
    if (!name.endsWith('.test')) return lookup(name, options, done);
    names.push(name);
    process.nextTick(
      done,
      null,
      addresses.map((address) => ({ address, family: isIP(address) })),
    );
  });
  onTestFinished(() => spy.mockRestore());
  return names;
}
