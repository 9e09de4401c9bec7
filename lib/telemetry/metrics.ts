import { type Clock, systemClock } from '../async/clock.ts';
import { BUCKET_BOUNDS, type MetricName, type NameOfKind } from './definitions.ts';
import { Vitals } from './vitals.ts';

export interface Sample {
  name: MetricName;
  /** Empty for a metric without a label. */
  label: string;
  /** A counter's total since the start, a gauge's level, or the sum of a histogram. */
  value: number;
  /** For a histogram: how many values fell into each of BUCKET_BOUNDS, and above them. */
  buckets?: number[];
}

/** Adds up in memory, so that a request costs a few additions. Exporters read `snapshot()` when they please. */
export class Metrics {
  readonly vitals: Vitals;
  private readonly samples = new Map<MetricName, Map<string, Sample>>();
  private readonly readings = new Map<MetricName, { read(): number; label: string }>();
  private readonly collectors: (() => Sample[])[] = [];

  constructor(clock: Pick<Clock, 'now'> = systemClock) {
    this.vitals = new Vitals(() => this.counters(), clock);
  }

  count(name: NameOfKind<'counter'>, amount = 1, label = ''): void {
    this.sample(name, label).value += amount;
  }

  /** Counts something that the vital signs have to show for the next minute. */
  countTrouble(name: NameOfKind<'counter'>, amount = 1, label = ''): void {
    this.vitals.mark();
    this.count(name, amount, label);
  }

  observe(name: NameOfKind<'histogram'>, ms: number, label = ''): void {
    const sample = this.sample(name, label);
    sample.value += ms;
    sample.buckets ??= new Array<number>(BUCKET_BOUNDS.length + 1).fill(0);
    let bucket = 0;
    while (ms > (BUCKET_BOUNDS[bucket] ?? Infinity)) bucket++;
    sample.buckets[bucket] = (sample.buckets[bucket] ?? 0) + 1;
  }

  gauge(name: NameOfKind<'gauge'>, read: () => number, label = ''): void {
    this.readings.set(name, { read, label });
  }

  /** A counter whose total is kept elsewhere. */
  counter(name: NameOfKind<'counter'>, read: () => number): void {
    this.readings.set(name, { read, label: '' });
  }

  /** Reported only along with its gauge. Every process of a fleet may have a setting, though it limits only some. */
  limit(name: NameOfKind<'gauge'>, gauge: NameOfKind<'gauge'>, read: () => number | undefined): void {
    this.collect(() => {
      const value = read();
      return value && this.readings.has(gauge) ? [{ name, label: '', value }] : [];
    });
  }

  /** Samples that are kept elsewhere, and whose labels come and go. */
  collect(samples: () => Sample[]): void {
    this.collectors.push(samples);
  }

  /** A counter under one label, or under all of them. */
  total(name: NameOfKind<'counter'>, label?: string): number {
    const samples = [...(this.samples.get(name)?.values() ?? [])];
    return samples.reduce((sum, sample) => sum + (label === undefined || label === sample.label ? sample.value : 0), 0);
  }

  snapshot(): Sample[] {
    const counted = [...this.samples.values()].flatMap((byLabel) => structuredClone([...byLabel.values()]));
    const current = [...this.readings].map(([name, { read, label }]) => ({ name, label, value: read() }));
    return [...counted, ...current, ...this.collectors.flatMap((samples) => samples())];
  }

  private counters(): Record<string, number> {
    const counted = [...this.samples.values()].flatMap((byLabel) => [...byLabel.values()]).filter((it) => !it.buckets);
    return Object.fromEntries(counted.map(({ name, label, value }) => [`${name} ${label}`.trimEnd(), value]));
  }

  private sample(name: MetricName, label: string): Sample {
    let byLabel = this.samples.get(name);
    if (!byLabel) {
      byLabel = new Map();
      this.samples.set(name, byLabel);
    }
    let sample = byLabel.get(label);
    if (!sample) {
      sample = { name, label, value: 0 };
      byLabel.set(label, sample);
    }
    return sample;
  }
}
