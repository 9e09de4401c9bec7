// Who uses the cache: object reads by bucket, by cache rule and by access key.

/** Whose read of which object it is. */
export interface Reader {
  name: string;
  bucket: string;
  accessKey: string;
}

/** Temporary keys come and go, so they count under their role. */
export function accessKeyOf({ accessKeyId, role }: { accessKeyId: string; role?: string }): string {
  return role ?? (accessKeyId || '(anonymous)');
}

/** The row of the names for which a table has no more room. */
export const OTHER = '(other)';

export const TABLES = ['buckets', 'rules', 'accessKeys'] as const;
export type Table = (typeof TABLES)[number];

export interface UsageRow {
  name: string;
  hits: number;
  misses: number;
  bypasses: number;
  bytesFromCache: number;
  bytesFromStore: number;
  /** Zero for an access key: a cached object belongs to everybody who may read it. */
  memoryBytes: number;
  diskBytes: number;
}

export type Usage<Row = UsageRow> = Record<Table, Row[]>;

/** What a read adds. One that bypasses the cache names its reason. */
interface Counts extends Partial<Pick<UsageRow, 'hits' | 'misses' | 'bytesFromCache' | 'bytesFromStore'>> {
  bypasses?: object | undefined;
}

/** Adds up usage. Counting a read takes three look-ups, and makes no object or string once its rows exist. */
export class Ledger {
  private readonly tables: Record<Table, Map<string, UsageRow>> = {
    buckets: new Map(),
    rules: new Map(),
    accessKeys: new Map(),
  };

  constructor(private readonly maxRows?: Record<Table, number>) {}

  get usage(): Usage {
    return mapTables((table) => [...this.tables[table].values()].map((row) => ({ ...row })));
  }

  count(counts: Counts, { bucket, accessKey }: Reader, rule: string | undefined): void {
    const { buckets, rules, accessKeys } = this.tables;
    countIn(buckets.get(bucket) ?? this.open('buckets', bucket, Boolean(counts.hits)), counts);
    countIn(accessKeys.get(accessKey) ?? this.open('accessKeys', accessKey, true), counts);
    if (rule !== undefined) countIn(rules.get(rule) ?? this.open('rules', rule, true), counts);
  }

  /** Takes over the rows of another ledger as they are. */
  restore(usage: Usage): void {
    for (const table of TABLES) this.tables[table] = new Map(usage[table].map((row) => [row.name, row]));
  }

  merge(usage: Usage): void {
    for (const table of TABLES) for (const row of usage[table]) this.add(table, row);
  }

  add(table: Table, added: UsageRow): void {
    const isReal = table !== 'buckets' || added.hits + added.memoryBytes + added.diskBytes > 0;
    const row = this.tables[table].get(added.name) ?? this.open(table, added.name, isReal);
    row.hits += added.hits;
    row.misses += added.misses;
    row.bypasses += added.bypasses;
    row.bytesFromCache += added.bytesFromCache;
    row.bytesFromStore += added.bytesFromStore;
    row.memoryBytes += added.memoryBytes;
    row.diskBytes += added.diskBytes;
  }

  /** A client can ask for any number of buckets that do not exist, so names in doubt get only half of the rows. */
  private open(table: Table, wanted: string, isReal: boolean): UsageRow {
    const rows = this.tables[table];
    const name = rows.size < (this.maxRows?.[table] ?? Infinity) / (isReal ? 1 : 2) ? wanted : OTHER;
    const row = rows.get(name) ?? emptyRow(name);
    rows.set(name, row);
    return row;
  }
}

export function emptyRow(name: string): UsageRow {
  return { name, hits: 0, misses: 0, bypasses: 0, bytesFromCache: 0, bytesFromStore: 0, memoryBytes: 0, diskBytes: 0 };
}

export function mapTables<Row>(rowsOf: (table: Table) => Row[]): Usage<Row> {
  return { buckets: rowsOf('buckets'), rules: rowsOf('rules'), accessKeys: rowsOf('accessKeys') };
}

function countIn(row: UsageRow, counts: Counts): void {
  row.hits += counts.hits ?? 0;
  row.misses += counts.misses ?? 0;
  if (counts.bypasses) row.bypasses++;
  row.bytesFromCache += counts.bytesFromCache ?? 0;
  row.bytesFromStore += counts.bytesFromStore ?? 0;
}
