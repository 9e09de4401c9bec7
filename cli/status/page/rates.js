// What happened between two reports.
/** @import { Reads, Report } from '../report.ts' */

/** @typedef {ReturnType<typeof ratesBetween>} Rates */

/**
 * A figure is null where there is nothing to measure, such as the latency of no requests.
 * @param {Report} earlier
 * @param {Report} later
 */
export function ratesBetween(earlier, later) {
  const seconds = (later.uptimeMs - earlier.uptimeMs) / 1000;
  const [before, after] = [earlier.server, later.server];
  /** @param {keyof Reads} field */
  const onNodes = (field) => {
    // Node by node, because one that has joined, left or restarted would make a total jump.
    const steps = later.nodes.map(({ address, figures }) => {
      const last = earlier.nodes.find((node) => node.address === address)?.figures;
      return figures && last ? Math.max(0, figures[field] - last[field]) : 0;
    });
    return sum(steps) / seconds;
  };
  /** @param {keyof typeof after.requests} outcome */
  const requests = (outcome) => (after.requests[outcome] - before.requests[outcome]) / seconds;
  const [hits, misses, bypasses] = [onNodes('hits'), onNodes('misses'), onNodes('bypasses')];
  const latencies = after.latency.counts.map((total, i) => total - (before.latency.counts[i] ?? 0));
  return {
    hits,
    misses,
    bypasses,
    readShare: hitRatio({ hits, misses, bypasses }),
    byteShare: share(onNodes('bytesFromCache'), onNodes('bytesFromStore')),
    hitRequests: requests('hit'),
    missRequests: requests('miss'),
    passedRequests: requests('bypass'),
    otherRequests: requests('other'),
    medianMs: quantile(0.5, latencies, after.latency.boundsMs),
    p99Ms: quantile(0.99, latencies, after.latency.boundsMs),
    storeErrors: Math.max(0, after.storeErrors - before.storeErrors) / seconds,
  };
}

/**
 * Hits over all reads. It means that everywhere.
 * @param {Pick<Reads, 'hits' | 'misses' | 'bypasses'>} reads
 */
export function hitRatio({ hits, misses, bypasses }) {
  return share(hits, misses + bypasses);
}

/**
 * @param {number} part
 * @param {number} rest
 */
export function share(part, rest) {
  return part + rest > 0 ? part / (part + rest) : null;
}

/**
 * Estimates as Prometheus does, by taking the values in a bucket to be evenly spread.
 * @param {number} fraction
 * @param {number[]} counts
 * @param {readonly number[]} bounds
 */
function quantile(fraction, counts, bounds) {
  let rank = fraction * sum(counts);
  for (const [i, inBucket] of counts.entries()) {
    const low = bounds[i - 1] ?? 0;
    if (inBucket > 0 && rank <= inBucket) return low + (((bounds[i] ?? low) - low) * rank) / inBucket;
    rank -= inBucket;
  }
  return null;
}

/** @param {number[]} values */
function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}
