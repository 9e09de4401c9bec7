export interface Definition {
  kind: 'counter' | 'gauge' | 'histogram';
  unit: 'count' | 'bytes' | 'milliseconds';
  help: string;
  /** The dimension of this metric. Its values come from a closed set, unless it `hasNames`. */
  label?: string;
  /** A further dimension. A sample then holds both values, with a space between them. */
  secondLabel?: string;
  /** The values of the label that are exported from the start, at 0. Any other appears when it is first counted. */
  usualValues?: readonly string[];
  /** How the values of several processes become one, if not by adding. */
  combine?: 'max' | 'min';
  /** CloudWatch charges for each series, and AWS has its own metrics of processes and requests. */
  notInCloudWatch?: true;
  /** The label holds the names of buckets or prefixes, which the admin port shows only with ADMIN_SHOW_NAMES. */
  hasNames?: true;
}

const BY_NAME = { usualValues: [], notInCloudWatch: true, hasNames: true } as const;
const READS = { ...BY_NAME, kind: 'counter', unit: 'count', secondLabel: 'outcome', help: 'Object reads' } as const;
const READ_BYTES = { ...READS, unit: 'bytes', secondLabel: 'source', help: 'Bytes of those reads' } as const;
const SIZE_BYTES = { ...BY_NAME, kind: 'gauge', unit: 'bytes', secondLabel: 'tier', help: 'Bytes held' } as const;

/** Every metric, once. CloudWatch, OTLP, Prometheus, the alarms and the manual all follow this table. */
export const METRICS = {
  'cache.hit': { kind: 'counter', unit: 'count', help: 'Reads answered from the cache alone' },
  'cache.miss': {
    kind: 'counter',
    unit: 'count',
    help: 'Reads for which the cache fetched the metadata or some bytes',
  },
  'cache.bypass': {
    kind: 'counter',
    unit: 'count',
    label: 'reason',
    usualValues: [
      ...['not-owner', 'no-lease', 'settling', 'held', 'rule', 'uncacheable', 'fetch-failed'],
      ...['unreachable', 'changed', 'too-large', 'busy', 'request', 'no-store', 'disabled', 'dry-run'],
    ],
    help: 'Object reads sent straight to the store',
  },
  'cache.listing': {
    kind: 'counter',
    unit: 'count',
    label: 'outcome',
    usualValues: ['hit', 'miss', 'bypass'],
    help: 'Listings under a rule that caches them',
  },
  'cache.warming': {
    kind: 'counter',
    unit: 'count',
    label: 'outcome',
    usualValues: ['loaded', 'dropped'],
    help: 'Objects that were to be loaded after a write',
  },
  'cache.prefetch_bytes': {
    kind: 'counter',
    unit: 'bytes',
    label: 'outcome',
    usualValues: ['guessed', 'used', 'wasted'],
    help: 'Bytes that were fetched before a client asked for them, and how many of those were then read or not',
  },
  'cache.handover_bytes': {
    kind: 'counter',
    unit: 'bytes',
    label: 'direction',
    usualValues: ['sent', 'received'],
    help: 'Bytes that changed node when the fleet changed, and so need not be fetched again',
  },
  'cache.handover_objects': {
    kind: 'counter',
    unit: 'count',
    label: 'outcome',
    usualValues: ['trusted', 'unconfirmed'],
    help: 'Objects whose metadata came from another node. An unconfirmed one costs a HEAD when it is next read',
  },
  'cache.handover_pending': {
    kind: 'gauge',
    unit: 'count',
    help: 'Cache entries that a node has still to send to other nodes',
  },
  'cache.invalidation': {
    kind: 'counter',
    unit: 'count',
    help: 'Cached objects dropped by writes and events, and purges',
  },
  'cache.eviction': {
    kind: 'counter',
    unit: 'count',
    label: 'cause',
    usualValues: ['size', 'expired', 'explicit', 'replaced'],
    help: 'Metadata entries and blocks that left memory',
  },
  'cache.mismatch': { kind: 'counter', unit: 'count', help: 'Dry-run hits that differed from the store' },
  'cache.upstream_error': { kind: 'counter', unit: 'count', help: 'Requests to the store that failed or got a 5xx' },
  'cache.upstream_denied': {
    kind: 'counter',
    unit: 'count',
    help: "Fetches that the store refused to a node's identity",
  },
  'cache.upstream_retry': {
    kind: 'counter',
    unit: 'count',
    label: 'kind',
    usualValues: ['connection', 'hedge', 'resume'],
    help: 'Further requests to the store for the same thing',
  },
  'cache.hedge_won': { kind: 'counter', unit: 'count', help: 'Hedged reads whose second request answered first' },
  'cache.stale': {
    kind: 'counter',
    unit: 'count',
    help: 'Reads that the store failed, answered with what was last known',
  },
  'cache.buffering_error': { kind: 'counter', unit: 'count', help: 'Fetched bodies that ended short or ran too long' },
  'cache.cut_response': { kind: 'counter', unit: 'count', help: 'Responses cut because the rest could not be had' },
  'cache.refused': {
    kind: 'counter',
    unit: 'count',
    label: 'code',
    usualValues: ['AccessDenied', 'InvalidAccessKeyId', 'SignatureDoesNotMatch', 'SlowDown'],
    help: 'Requests that the cache itself refused',
  },
  'cache.surplus_connection': { kind: 'counter', unit: 'count', help: 'Connections that came past the limit' },
  'cache.internal_error': { kind: 'counter', unit: 'count', help: 'Requests that met a fault in the cache' },
  'cache.unconfirmed': {
    kind: 'counter',
    unit: 'count',
    help: 'Writes, events and purges that the fleet did not confirm',
  },
  'cache.served_bytes': { kind: 'counter', unit: 'bytes', help: 'Bytes that hits were answered with' },
  'cache.read_bytes': {
    kind: 'counter',
    unit: 'bytes',
    label: 'source',
    usualValues: ['cache', 'store'],
    help: 'Bytes that object reads were answered with, bypasses included',
  },
  'cache.fetched_bytes': { kind: 'counter', unit: 'bytes', help: 'Bytes read from the store' },
  'cache.size_bytes': { kind: 'gauge', unit: 'bytes', help: 'Memory that the cache accounts for' },
  'cache.node_resident_bytes': { kind: 'gauge', unit: 'bytes', help: 'Resident memory of a node that has a disk' },
  'cache.disk_size_bytes': { kind: 'gauge', unit: 'bytes', help: "Size of the cache's files on disk" },
  'cache.disk_read_bytes': { kind: 'counter', unit: 'bytes', help: 'Bytes read from the disk' },
  'cache.disk_written_bytes': { kind: 'counter', unit: 'bytes', help: 'Bytes written to the disk' },
  'cache.disk_fault': {
    kind: 'counter',
    unit: 'count',
    label: 'kind',
    usualValues: ['damaged', 'read', 'write', 'lost', 'stalled', 'skipped'],
    help: 'Reads and writes of the disk that failed, or were left out because it was behind',
  },
  'cache.object_count': { kind: 'gauge', unit: 'count', help: 'Cached objects' },
  'cache.estimated_unique_keys': { kind: 'gauge', unit: 'count', help: 'Distinct objects read since the start' },
  'cache.estimated_unique_bytes': {
    kind: 'gauge',
    unit: 'bytes',
    help: 'Size of the distinct objects read since the start',
  },
  'cache.fleet_size': {
    kind: 'gauge',
    unit: 'count',
    combine: 'max',
    help: 'Nodes in the roster, as one node sees it',
  },
  'cache.latency': {
    kind: 'histogram',
    unit: 'milliseconds',
    label: 'outcome',
    usualValues: ['hit', 'miss', 'bypass', 'other'],
    help: 'Time until the headers of a response',
  },
  'cache.event_lag': {
    kind: 'histogram',
    unit: 'milliseconds',
    help: 'Time from a change in the store to its invalidation',
  },
  'cache.request': {
    kind: 'counter',
    unit: 'count',
    label: 'operation',
    secondLabel: 'status',
    usualValues: ['read-object', 'write-object'].flatMap((operation) => [`${operation} 200`, `${operation} 503`]),
    notInCloudWatch: true,
    help: 'Requests that a front end answered',
  },
  'cache.pending_requests': {
    kind: 'gauge',
    unit: 'count',
    notInCloudWatch: true,
    help: 'Requests in flight, apart from hits that are being sent',
  },
  'cache.max_requests': {
    kind: 'gauge',
    unit: 'count',
    notInCloudWatch: true,
    help: 'The limit on requests in flight',
  },
  'cache.max_size_bytes': { kind: 'gauge', unit: 'bytes', notInCloudWatch: true, help: 'The memory budget' },
  'cache.max_disk_size_bytes': { kind: 'gauge', unit: 'bytes', notInCloudWatch: true, help: 'The disk budget' },
  'cache.max_entries': {
    kind: 'gauge',
    unit: 'count',
    notInCloudWatch: true,
    help: 'The limit on cached objects, if there is one',
  },
  'cache.bucket_reads': { ...READS, label: 'bucket' },
  'cache.bucket_read_bytes': { ...READ_BYTES, label: 'bucket' },
  'cache.bucket_size_bytes': { ...SIZE_BYTES, label: 'bucket' },
  'cache.rule_reads': { ...READS, label: 'rule' },
  'cache.rule_read_bytes': { ...READ_BYTES, label: 'rule' },
  'cache.rule_size_bytes': { ...SIZE_BYTES, label: 'rule' },
  'build.info': {
    kind: 'gauge',
    unit: 'count',
    label: 'version',
    combine: 'max',
    notInCloudWatch: true,
    help: 'Always 1',
  },
  'process.cpu': { kind: 'counter', unit: 'milliseconds', notInCloudWatch: true, help: 'Processor time' },
  'process.resident_memory_bytes': { kind: 'gauge', unit: 'bytes', notInCloudWatch: true, help: 'Resident memory' },
  'process.heap_bytes': { kind: 'gauge', unit: 'bytes', notInCloudWatch: true, help: 'JavaScript heap in use' },
  'process.event_loop_delay': {
    kind: 'histogram',
    unit: 'milliseconds',
    notInCloudWatch: true,
    help: 'How late a timer ran, sampled ten times a second',
  },
  'process.start_time': {
    kind: 'gauge',
    unit: 'milliseconds',
    combine: 'min',
    notInCloudWatch: true,
    help: 'When the server started, as Unix time',
  },
} as const satisfies Record<string, Definition>;

export const CLOUDWATCH_NAMESPACE = 'S3Cache';

export type MetricName = keyof typeof METRICS;

export type NameOfKind<Kind extends Definition['kind']> = {
  [Name in MetricName]: (typeof METRICS)[Name]['kind'] extends Kind ? Name : never;
}[MetricName];

/** Upper bounds in milliseconds, from a hit in one process to a late event. One more bucket takes the rest. */
export const BUCKET_BOUNDS: readonly number[] = [
  0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000, 300_000,
];
