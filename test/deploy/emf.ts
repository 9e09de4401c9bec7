/** Names a metric as CloudWatch does: by its namespace, its name and all of its dimensions. */
export function metricId(namespace: string, name: string, dimensions: [string, string][]) {
  return [namespace, name, ...dimensions.map((pair) => pair.join('=')).sort()].join(' ');
}

interface Directive {
  Namespace: string;
  Dimensions: string[][];
  Metrics: { Name: string }[];
}

/** The values that CloudWatch would extract from a log, for each metric. */
export function extractMetrics(log: string) {
  const values = new Map<string, number[]>();
  for (const text of log.split('\n').filter((line) => line.startsWith('{"_aws"'))) {
    const line = JSON.parse(text);
    for (const { Namespace, Dimensions, Metrics } of line._aws.CloudWatchMetrics as Directive[]) {
      for (const [set, { Name }] of Dimensions.flatMap((set) => Metrics.map((metric) => [set, metric] as const))) {
        const id = metricId(
          Namespace,
          Name,
          set.map((name) => [name, line[name]]),
        );
        values.set(id, (values.get(id) ?? []).concat(line[Name]));
      }
    }
  }
  return values;
}

export const sum = (values: number[] = []) => values.reduce((total, value) => total + value, 0);
