import { Cache } from 's3-cache-fleet/cache';

const cache = new Cache<string, number>({ maxEntries: 10 });
cache.set('answer', 42);
// @ts-expect-error Without the package's types, this line would pass.
cache.set('question', 'text');
console.log(cache.get('answer'));
