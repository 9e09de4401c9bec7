// What each thing that a process reports of itself means, and what to do about it.
import type { Condition, ConditionKind } from '../../lib/telemetry/vitals.ts';
import type { Problem } from './problem.ts';

export type Wording = Pick<Problem, 'severity' | 'message' | 'advice'>;

export const SAME_SECRETS =
  'Give every node and front end the same FLEET_TOKEN, and a FLEET_TLS that the others accept.';
export const ROSTER_ADVICE =
  'Check that the store of FLEET_ROSTER is up, and that its identity may read and write that object.';
const DISK_ADVICE = 'Check the volume of CACHE_DISK_DIR for room and for errors. The log has the cause.';

export const CONDITIONS: Record<ConditionKind, (condition: Condition) => Wording> = {
  'store-fails': ({ cause, advice }) =>
    error(
      `The store fails (${cause}), so writes and reads that are not cached fail too.`,
      advice ? `${advice}.` : "Check the store's own health, and the network on the way to it. The log has more.",
    ),
  'store-refuses': ({ cause, advice }) =>
    error(
      `The store refuses the cache's requests (${cause}).`,
      advice
        ? `${advice}.`
        : "Check the cache's key and its rights at the store. On AWS, a missing object gives 403 without s3:ListBucket.",
    ),
  clock: ({ cause, advice }) => warning(`The machine's clock is ${cause}, compared with the store's.`, `${advice}.`),
  'no-roster': ({ cause }) =>
    error(`A node cannot read the list of nodes (${cause}), so it serves nothing from its cache.`, ROSTER_ADVICE),
  removed: () =>
    error(
      'Another process could not reach this node, and removed it from the fleet. It will rejoin by itself.',
      'If this happens again, check that FLEET_ADVERTISE_ADDR can be reached, and that the node has enough CPU.',
    ),
  'refused-by-nodes': ({ cause }) => error(`A node is refused by the other nodes. ${cause}.`, SAME_SECRETS),
};

/** Counts of which even one in the last minute is a problem. */
export const INCIDENTS: [kind: string, counts: string[], wording: (times: string) => Wording][] = [
  [
    'disk-fails',
    ['read', 'write', 'damaged'].map((kind) => `cache.disk_fault ${kind}`),
    (times) => warning(`The disk failed ${times}, so objects are fetched again.`, DISK_ADVICE),
  ],
  [
    'disk-slow',
    ['cache.disk_fault stalled'],
    (times) => warning(`The disk did not answer in time ${times}.`, 'Use a faster volume, or one that is not shared.'),
  ],
  [
    'disk-emptied',
    ['cache.disk_fault lost'],
    (times) => warning(`The disk's files were removed ${times}.`, 'Keep whatever cleans up out of CACHE_DISK_DIR.'),
  ],
  [
    'memory-short',
    ['memory.short'],
    (times) =>
      warning(`Memory was short, and the cache shrank ${times}.`, 'Add memory, or lower CACHE_MAX_SIZE_BYTES.'),
  ],
  [
    'requests-refused',
    ['cache.refused SlowDown'],
    (times) =>
      warning(
        `A request was turned away with SlowDown ${times}.`,
        "Raise the access key's requestsPerSecond, or MAX_REQUESTS. A slow store uses that up too, so look at the latency first.",
      ),
  ],
  [
    'connections-refused',
    ['cache.surplus_connection'],
    (times) =>
      warning(`A connection was turned away ${times}.`, "Make the clients' pools smaller, or raise MAX_REQUESTS."),
  ],
  [
    'callers-refused',
    ['caller.refused'],
    (times) => warning(`A caller with a wrong FLEET_TOKEN was turned away ${times}.`, SAME_SECRETS),
  ],
  [
    'events-refused',
    ['event.refused'],
    (times) =>
      warning(
        `An event was refused ${times}, so writes that go around the cache are not seen.`,
        "Give the store's webhook this server's EVENTS_TOKEN.",
      ),
  ],
  [
    'unconfirmed',
    ['cache.unconfirmed'],
    (times) =>
      error(
        `A write, an event or a purge failed ${times}, because a node did not confirm it.`,
        'Check that every node runs and can be reached. The log names the node.',
      ),
  ],
  [
    'responses-cut',
    ['cache.cut_response'],
    (times) =>
      warning(`A response was cut ${times}.`, 'Its object changed meanwhile, or the store failed. The log names it.'),
  ],
  [
    'mismatch',
    ['cache.mismatch'],
    (times) =>
      warning(
        `The dry run found that the cache would have answered differently ${times}.`,
        'Something probably writes around the cache. The log names the objects.',
      ),
  ],
  [
    'internal-error',
    ['cache.internal_error'],
    (times) => error(`A request met a fault in the cache ${times}.`, 'Please report it, with the line from the log.'),
  ],
];

export function error(message: string, advice: string): Wording {
  return { severity: 'error', message, advice };
}

export function warning(message: string, advice: string): Wording {
  return { severity: 'warning', message, advice };
}
