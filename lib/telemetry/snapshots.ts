// Sums of snapshots, and their shape for exporters.
import { BUCKET_BOUNDS, type Definition, METRICS, type MetricName } from './definitions.ts';
import type { Sample } from './metrics.ts';

/** The totals of one process, or of several, as they stand now. Counters never fall. */
export type Snapshots = () => Promise<Sample[]>;

export interface Family {
  name: MetricName;
  definition: Definition;
  samples: Sample[];
}

/** One sample for each metric and label. */
export function addUp(samples: readonly Sample[]): Sample[] {
  const sums = new Map<string, Sample>();
  for (const sample of samples) {
    const id = `${sample.name} ${sample.label}`;
    const earlier = sums.get(id);
    sums.set(id, earlier ? combine(earlier, sample) : sample);
  }
  return [...sums.values()];
}

function combine(a: Sample, b: Sample): Sample {
  const { combine: choice }: Definition = METRICS[a.name];
  const value = choice ? Math[choice](a.value, b.value) : a.value + b.value;
  const buckets = a.buckets?.map((count, i) => count + (b.buckets?.[i] ?? 0));
  return { ...a, value, ...(buckets && { buckets }) };
}

/**
 * Groups a snapshot by metric. Counters and histograms start at 0, so that a rate sees their first step. A gauge that
 * this process does not have is left out.
 */
export function families(snapshot: readonly Sample[]): Family[] {
  const all = (Object.entries(METRICS) as [MetricName, Definition][]).map(([name, definition]) => {
    const labels = definition.kind === 'gauge' ? [] : (definition.usualValues ?? ['']);
    const empty = definition.kind === 'histogram' && { buckets: [...BUCKET_BOUNDS, Infinity].map(() => 0) };
    const zeros = labels.map((label) => ({ name, label, value: 0, ...empty }));
    return { name, definition, samples: addUp([...zeros, ...snapshot.filter((sample) => sample.name === name)]) };
  });
  return all.filter(({ samples }) => samples.length > 0);
}

/** A sample's labels, by name. */
export function labelsOf({ name, label: values }: Sample): Record<string, string> {
  const { label, secondLabel }: Definition = METRICS[name];
  // A rule's prefix may have spaces in it.
  const space = secondLabel ? values.lastIndexOf(' ') : values.length;
  const [first, second] = [values.slice(0, space), values.slice(space + 1)];
  return { ...(label && { [label]: first }), ...(secondLabel && { [secondLabel]: second }) };
}
