import { execFileSync } from 'node:child_process';
import { LRUCache } from 'lru-cache';
import { seededRandom, zipfSampler } from '../cli/sim/random.ts';
import { Cache, ENTRY_OVERHEAD_BYTES } from '../lib/cache/index.ts';

const SIZES = [100_000, 1_000_000];
const KEYS_PER_ENTRY = 4;
const OPERATIONS = 2_000_000;
const WARM_UP_PER_ENTRY = 8;
const ROUNDS = 3;
const DAY_MS = 86_400_000;
const VALUE = {};

interface Store {
  get(key: string): object | undefined;
  set(key: string, value: object): unknown;
}

interface Measurement {
  nsPerOperation: number;
  hitRatio: number;
  bytesPerEntry: number;
}

const STORES: Record<string, (entries: number) => Store> = {
  engine: (maxEntries) => new Cache<string, object>({ maxEntries }),
  'lru-cache': (max) => new LRUCache<string, object>({ max }),
  'engine, TTL': (maxEntries) => new Cache<string, object>({ maxEntries, ttlMs: DAY_MS }),
  'lru-cache, TTL': (max) => new LRUCache<string, object>({ max, ttl: DAY_MS }),
};

// These outlive the measurement, so that freeing them is not credited to the cache.
const keys: string[] = [];
const requests: string[] = [];

/** One operation is a read and, if it misses, a write. The cache is full and warm before the clock starts. */
function measure(name: string, entries: number): Measurement {
  const draw = zipfSampler(entries * KEYS_PER_ENTRY, 1, seededRandom(42));
  for (let i = 0; i < entries * KEYS_PER_ENTRY; i++) keys.push(['bucket/object', i].join('-'));
  for (let i = 0; i < entries * WARM_UP_PER_ENTRY + OPERATIONS; i++) requests.push(keys[draw()] as string);
  const warmUpEnd = requests.length - OPERATIONS;

  const before = memoryInUse();
  const store = STORES[name]?.(entries) as Store;
  replay(store, 0, warmUpEnd);
  const bytesPerEntry = (memoryInUse() - before) / entries;
  const started = performance.now();
  const hits = replay(store, warmUpEnd, requests.length);
  const nsPerOperation = ((performance.now() - started) * 1e6) / OPERATIONS;
  return { nsPerOperation, hitRatio: hits / OPERATIONS, bytesPerEntry };
}

function replay(store: Store, start: number, end: number): number {
  let hits = 0;
  for (let i = start; i < end; i++) {
    const key = requests[i] as string;
    if (store.get(key)) hits++;
    else store.set(key, VALUE);
  }
  return hits;
}

function memoryInUse(): number {
  globalThis.gc?.();
  globalThis.gc?.();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** Each measurement has a process to itself, so that no store inherits another's heap or compiled code. */
function measureApart(name: string, entries: number): Measurement {
  const args = [...process.execArgv, '--expose-gc', process.argv[1] as string, name, String(entries)];
  return JSON.parse(execFileSync(process.execPath, args, { encoding: 'utf8' }));
}

function compare(): void {
  const rows = [];
  for (const entries of SIZES) {
    const best = new Map<string, Measurement>();
    for (let round = 0; round < ROUNDS; round++) {
      for (const name of Object.keys(STORES)) {
        const result = measureApart(name, entries);
        if (result.nsPerOperation < (best.get(name)?.nsPerOperation ?? Infinity)) best.set(name, result);
      }
    }
    for (const [name, { nsPerOperation, hitRatio, bytesPerEntry }] of best) {
      const rival = best.get(name.replace('engine', 'lru-cache')) as Measurement;
      rows.push({
        store: name,
        entries,
        'ns/op': Math.round(nsPerOperation),
        'speed over lru-cache': Number((rival.nsPerOperation / nsPerOperation).toFixed(2)),
        'hit ratio': Number(hitRatio.toFixed(3)),
        'bytes/entry': Math.round(bytesPerEntry),
      });
    }
  }
  console.table(rows);
  console.log(`Best of ${ROUNDS}, Node ${process.version}. Weighers are told ${ENTRY_OVERHEAD_BYTES} bytes an entry.`);
}

const [name, entries] = process.argv.slice(2);
if (name) console.log(JSON.stringify(measure(name, Number(entries))));
else compare();
