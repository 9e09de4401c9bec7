import type { Worker } from 'node:cluster';
import { METRICS } from '../../lib/telemetry/definitions.ts';
import type { Metrics, Sample } from '../../lib/telemetry/metrics.ts';
import { addUp } from '../../lib/telemetry/snapshots.ts';
import type { VitalSigns } from '../../lib/telemetry/vitals.ts';
import { ask, type Message } from './worker-messages.ts';

/** A worker that takes longer counts with what it said last. */
const PATIENCE_MS = 1000;

/** The sum over the primary and its workers. What a dead worker last reported stays in it, so no counter falls. */
export class WorkerMetrics {
  readonly vitals = new Map<Worker, VitalSigns>();
  private readonly latest = new Map<Worker, Sample[]>();
  private ofTheDead: Sample[] = [];
  private measuring: Promise<unknown> | undefined;

  constructor(private readonly own: Metrics) {}

  follow(worker: Worker): void {
    this.latest.set(worker, []);
    worker.on('message', (message: Message) => {
      if (message.type !== 'measured' || !this.latest.has(worker)) return;
      this.latest.set(worker, message.samples);
      this.vitals.set(worker, message.vitals);
    });
    worker.once('disconnect', () => {
      const counted = this.latest.get(worker)?.filter(({ name }) => METRICS[name].kind !== 'gauge') ?? [];
      this.ofTheDead = addUp([...this.ofTheDead, ...counted]);
      this.latest.delete(worker);
      this.vitals.delete(worker);
    });
  }

  async snapshot(): Promise<Sample[]> {
    this.measuring ??= Promise.all(
      [...this.latest.keys()].map((worker) => ask(worker, { type: 'measure' }, 'measured', PATIENCE_MS)),
    );
    await this.measuring;
    this.measuring = undefined;
    return addUp([this.own.snapshot(), this.ofTheDead, ...this.latest.values()].flat());
  }
}
