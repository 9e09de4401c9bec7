import { expect, test } from 'vitest';
import { RuleAgreement } from '../../cache-node/listings/agreement.ts';
import { FakeClock } from '../../sandbox/fake-clock.ts';

test('after a quiet spell, no listing is served before the other nodes have said that they still have its rule', async () => {
  const clock = new FakeClock();
  let listPrefixes = ['a/'];
  const agreement = new RuleAgreement(
    () => ['a/'],
    () => [{ ping: async () => ({ listPrefixes }) }],
    clock,
  );
  const isAgreed = () => agreement.check('a/').then(() => agreement.covers('a/'));
  expect(await isAgreed()).toBe(true);
  listPrefixes = [];
  await clock.advance(7000);
  expect(await isAgreed()).toBe(false);
});
