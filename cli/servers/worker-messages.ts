import type { Worker } from 'node:cluster';
import type { Environment } from '../../lib/settings/settings.ts';
import type { Sample } from '../../lib/telemetry/metrics.ts';
import type { VitalSigns } from '../../lib/telemetry/vitals.ts';

/** Between the primary and a worker. */
export type Message =
  | { type: 'serving'; url: string }
  | { type: 'failed'; reason: string; problems: readonly string[] | undefined }
  | { type: 'reload'; variables: Environment }
  | { type: 'drain' }
  | { type: 'drained' }
  | { type: 'stop' }
  | { type: 'measure' }
  | { type: 'measured'; samples: Sample[]; vitals: VitalSigns };

/** Set for our own workers, and not for those of a process manager such as pm2. */
export const IS_WORKER = 'S3_CACHE_WORKER';
/** The environment variable that tells a worker to be a node too, and which. */
export const NODE_NUMBER = 'S3_CACHE_WORKER_NODE';

export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>;

export function tellPrimary(message: Message): Promise<void> {
  return new Promise((resolve) => process.send?.(message, undefined, undefined, () => resolve()));
}

export function toldToStop(): Promise<void> {
  return new Promise((resolve) => process.on('message', ({ type }: Message) => type === 'stop' && resolve()));
}

/** A closing terminal signals every process, and a worker hears only the primary. */
export function onReload(reload: (variables: Environment) => void): void {
  process.on('SIGHUP', () => {});
  process.on('message', (message: Message) => message.type === 'reload' && reload(message.variables));
}

/** Sends a message, and waits for the reply as `nextMessage` does. */
export function ask(worker: Worker, message: Message, reply: Message['type'], patienceMs: number): Promise<unknown> {
  worker.send(message);
  return nextMessage(worker, [reply], patienceMs);
}

/** Undefined if the worker goes first, or takes too long. */
export function nextMessage<Type extends Message['type']>(
  worker: Worker,
  types: readonly Type[],
  patienceMs?: number,
): Promise<MessageOf<Type> | undefined> {
  return new Promise((resolve) => {
    const finish = (message?: MessageOf<Type>): void => {
      clearTimeout(timer);
      worker.off('message', onMessage).off('disconnect', giveUp);
      resolve(message);
    };
    const onMessage = (message: MessageOf<Type>): void => (types.includes(message.type) ? finish(message) : undefined);
    const giveUp = (): void => finish();
    const timer = patienceMs === undefined ? undefined : setTimeout(giveUp, patienceMs);
    worker.on('message', onMessage).on('disconnect', giveUp);
  });
}
