import { ownTurn, Pace, workFor } from '../../lib/async/pace.ts';
import { spellingsOf } from '../../lib/s3/spellings.ts';
import { isBucketName, MAX_KEY_BYTES, objectName, percentDecodeLoosely } from '../../lib/s3/target.ts';

/** What one message says has changed. */
export interface Changes {
  names: Set<string>;
  /** When each change happened, where the record says. */
  times: number[];
  /** Records that could not be read. The other records still count. */
  malformed: number;
}

/** An S3 notification inside SNS inside SQS is five steps deep. */
const MAX_DEPTH = 8;
/** What a record, or a text that is no JSON, costs besides its length. */
const WORK_PER_VALUE = 4;

/**
 * Reads S3 notifications, EventBridge events and the test event: bare, as JSON text, or inside SQS or SNS. It makes
 * pauses, since one message may have a million values.
 */
export async function parseEvents(messages: readonly unknown[]): Promise<Changes[]> {
  const pace = new Pace();
  const all: Changes[] = [];
  for (const message of messages) {
    const changes: Changes = { names: new Set(), times: [], malformed: 0 };
    for (const work of visit(message, changes, 0)) if (pace.isDue(work)) await ownTurn();
    all.push(changes);
  }
  return all;
}

/** Yields the work that each value took. */
function* visit(value: unknown, changes: Changes, depth: number): Generator<number> {
  const inner = depth < MAX_DEPTH ? unwrap(value) : undefined;
  if (!inner && !addRecord(value, changes)) changes.malformed++;
  const text = typeof value === 'string' ? value : textAt(subjectOf(value), 'object', 'key');
  yield WORK_PER_VALUE * workFor(text ?? '');
  for (const item of inner ?? []) yield* visit(item, changes, depth + 1);
}

function subjectOf(record: unknown): unknown {
  return at(record, 's3') ?? at(record, 'detail');
}

/** The messages inside an envelope. Undefined if the value is not an envelope. */
function unwrap(value: unknown): unknown[] | undefined {
  if (typeof value === 'string') {
    try {
      return [JSON.parse(value.replace(/^\ufeff/, ''))];
    } catch {
      return undefined;
    }
  }
  const list = at(value, 'Records') ?? value;
  if (Array.isArray(list)) return list;
  if (at(value, 'Event') === 's3:TestEvent') return [];
  const text = at(value, 'body') ?? at(value, 'Body') ?? at(value, 'Sns', 'Message') ?? at(value, 'Message');
  return typeof text === 'string' ? [text] : undefined;
}

function addRecord(record: unknown, changes: Changes): boolean {
  // MinIO can report reads. If those invalidated, every fetch would drop what it had just cached.
  if (/ObjectAccessed|^(s3:)?Bucket/.test(textAt(record, 'eventName') ?? '')) return true;
  const subject = subjectOf(record);
  const [bucket, key] = [textAt(subject, 'bucket', 'name'), textAt(subject, 'object', 'key')];
  // A percent-encoded byte takes three characters.
  if (!bucket || !key || !isBucketName(bucket) || key.length > 3 * MAX_KEY_BYTES) return false;
  // A lone surrogate cannot be encoded as UTF-8, so the node would receive a different key.
  if (/\p{Surrogate}/u.test(key)) return false;
  // S3's notifications form-encode a key, Ceph's do not, and EventBridge's may. Dropping too much does no harm.
  for (const spelling of [key, percentDecodeLoosely(key), percentDecodeLoosely(key.replaceAll('+', ' '))]) {
    for (const name of spellingsOf(objectName({ bucket, key: spelling }))) changes.names.add(name);
  }
  const time = Date.parse(textAt(record, 'eventTime') ?? textAt(record, 'time') ?? '');
  if (!Number.isNaN(time)) changes.times.push(time);
  return true;
}

function at(value: unknown, ...path: string[]): unknown {
  return path.reduce(
    (inner, field) => (typeof inner === 'object' && inner ? (inner as Record<string, unknown>)[field] : undefined),
    value,
  );
}

function textAt(value: unknown, ...path: string[]): string | undefined {
  const found = at(value, ...path);
  return typeof found === 'string' ? found : undefined;
}
