// What happened in one run, and the judge of it. All times are those of the one true clock.

/** How long a node keeps a hold that is not extended, less the drift of its clock. */
const HOLD_MS = 15_000 * 0.99;

/** A client's write. One that did not succeed may or may not have been carried out, now or later. */
export interface Write {
  id: number;
  what: string;
  began: number;
  /** These two are absent if no whole answer arrived. */
  ended?: number;
  status?: number;
}

/** What the store made of a write. It has no `etag` if it is a deletion. */
export interface Version {
  key: string;
  write: number;
  etag: string | undefined;
  storedAt: number;
}

/** What one answer said of one key. It has no `etag` if it said that there is no such object. */
export interface Read {
  key: string;
  what: string;
  began: number;
  ended: number;
  etag: string | undefined;
  /** The write that its metadata names. A listing has none. */
  write?: number | undefined;
  isListing?: boolean;
  /** Its bytes, its length or its range are not those of the version that it names. */
  isMixed?: boolean;
  /** It began as a hit, and was cut although every node that its front end asked went on answering. */
  isCutHit?: boolean;
}

/** The owner of a key, or with no key of the listings, restarted or changed. A former owner may confirm until `to`. */
export interface OwnerChange {
  key?: string | undefined;
  from: number;
  to: number;
}

export interface History {
  writes: Write[];
  /** In the order in which the store carried them out, whichever was sent first. */
  versions: Version[];
  reads: Read[];
  ownerChanges: OwnerChange[];
}

export interface Fault {
  kind: string;
  detail: string;
}

/**
 * A read must return the version that the store had when it began, or a later one. To miss a version is
 *
 * - `stale` if that version's write had been acknowledged,
 * - `backwards` if an earlier read had returned that version or a later one,
 * - and otherwise `unheld`: no client can tell yet, but the write's hold has not done its work.
 *
 * The last two are allowed in one case, which is that the write has lost its hold.
 */
export function judge(history: History): Fault[] {
  const writes = new Map(history.writes.map((write) => [write.id, write]));
  const keys = new Set(history.reads.map(({ key }) => key));
  return [
    ...history.writes.flatMap((write) => judgeWrite(write, history)),
    ...[...keys].flatMap((key) => judgeReadsOf(key, history, writes)),
  ];
}

function judgeWrite(write: Write, { versions }: History): Fault[] {
  const isStoredBy = (time: number) => versions.some((it) => it.write === write.id && it.storedAt <= time);
  if (isAcknowledgedBy(Infinity, write) && !isStoredBy(write.ended as number))
    return [{ kind: 'lost write', detail: describeWrite(write) }];
  return write.status === 412 && isStoredBy(Infinity) ? [{ kind: 'refused write', detail: describeWrite(write) }] : [];
}

function judgeReadsOf(key: string, history: History, writes: Map<number, Write>): Fault[] {
  const absent: Version = { key, write: 0, etag: undefined, storedAt: -Infinity };
  const versions = [absent, ...history.versions.filter((version) => version.key === key)];
  const returned: { rank: number; ended: number }[] = [];
  const faults: Fault[] = [];
  for (const read of history.reads.filter((it) => it.key === key).sort((a, b) => a.ended - b.ended)) {
    const fault = (kind: string, why = '') => faults.push({ kind, detail: describeRead(read) + why });
    if (read.isMixed) fault('mixed');
    if (read.isCutHit) fault('cut hit');

    // Several versions may look alike, as all deletions do. The read is taken for the first that is new enough.
    const fits = ({ etag, write, storedAt }: Version) =>
      etag === read.etag && write === (read.write ?? write) && storedAt <= read.ended;
    const current = versions.findLastIndex(({ storedAt }) => storedAt < read.began);
    const fresh = versions.findIndex((version, rank) => rank >= current && fits(version));
    const rank = fresh >= 0 ? fresh : versions.findLastIndex(fits);
    if (rank < 0) fault('invented');

    for (let missedRank = rank + 1; rank >= 0 && missedRank <= current; missedRank++) {
      const missed = versions[missedRank] as Version;
      const write = writes.get(missed.write) as Write;
      // A write that was sent twice may be carried out again after its acknowledgement.
      const isPromised = isAcknowledgedBy(read.began, write) && missed.storedAt <= (write.ended as number);
      if (!isPromised && hasLostItsHold(write, missed, read, history)) continue;
      const wasReturned = returned.some((earlier) => earlier.ended < read.began && earlier.rank >= missedRank);
      const kind = isPromised ? 'stale' : wasReturned ? 'backwards' : 'unheld';
      fault(read.isListing ? `${kind} listing` : kind, `, and missed ${describeWrite(write)}`);
      break;
    }
    returned.push({ rank, ended: read.ended });
  }
  return faults;
}

/** Before the store carried it out, the node that answers such reads restarted or changed, or the hold ran out. */
function hasLostItsHold({ began }: Write, { storedAt }: Version, read: Read, { ownerChanges }: History) {
  const owned = read.isListing ? undefined : read.key;
  const changed = ownerChanges.some(({ key, from, to }) => key === owned && from <= storedAt && to >= began);
  return changed || storedAt - began > HOLD_MS;
}

function isAcknowledgedBy(time: number, { status = Infinity, ended = Infinity }: Write) {
  return status < 300 && ended < time;
}

/** One line for each event, in the order of their beginnings. */
export function describe({ writes, versions, reads, ownerChanges }: History, accidents: [number, string][]) {
  const events: (readonly [number, string])[] = [
    ...accidents.map(([at, what]) => [at, `${seconds(at)} ACCIDENT ${what}`] as const),
    ...writes.map((write) => [write.began, describeWrite(write)] as const),
    ...reads.map((read) => [read.began, describeRead(read)] as const),
    ...versions.map(
      ({ key, write, etag, storedAt: at }) => [at, `${seconds(at)} STORED ${key} = ${short(etag)} #${write}`] as const,
    ),
    ...ownerChanges.map(({ key = 'listings', from }) => [from, `${seconds(from)} NEW OWNER of ${key}`] as const),
  ];
  return events.sort(([a], [b]) => a - b).map(([, line]) => line);
}

function describeWrite({ id, what, began, ended, status }: Write) {
  return `${seconds(began)}-${ended === undefined ? '' : seconds(ended)} #${id} ${what}: ${status ?? 'no answer'}`;
}

function describeRead({ key, what, began, ended, etag, write }: Read) {
  return `${seconds(began)}-${seconds(ended)} ${what}: ${key} = ${short(etag)}${write ? ` #${write}` : ''}`;
}

const seconds = (ms: number) => (ms / 1000).toFixed(3);
const short = (etag: string | undefined) => etag?.replaceAll('"', '').slice(0, 6) ?? 'absent';
