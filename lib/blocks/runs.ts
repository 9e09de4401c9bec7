// A set of an object's bytes, written as runs: spans that are in order and do not touch.
import { overlap, type Span } from '../s3/range.ts';

/** The runs that these spans cover. Runs that are less than `bridge` apart become one. */
export function runsOf(spans: readonly Span[], bridge = 1): Span[] {
  const runs: Span[] = [];
  for (const { start, end } of spans.length > 1 ? spans.toSorted((a, b) => a.start - b.start) : spans) {
    const last = runs.at(-1);
    if (last && start - last.end < bridge) last.end = Math.max(last.end, end);
    else if (start < end) runs.push({ start, end });
  }
  return runs;
}

/** The parts of a span that the runs leave out. */
export function gapsIn(span: Span, runs: readonly Span[]): Span[] {
  const gaps: Span[] = [];
  let { start } = span;
  for (const run of runs) {
    if (run.start >= span.end) break;
    if (run.start > start) gaps.push({ start, end: run.start });
    start = Math.max(start, run.end);
  }
  if (start < span.end) gaps.push({ start, end: span.end });
  return gaps;
}

export function bytesIn(span: Span, runs: readonly Span[]): number {
  return runs.reduce((sum, run) => sum + overlap(run, span), 0);
}

/** By binary search, since an object that was read here and there may have thousands of runs. */
export function includes(runs: readonly Span[], offset: number): boolean {
  let [low, high] = [0, runs.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((runs[middle] as Span).end <= offset) low = middle + 1;
    else high = middle;
  }
  return (runs[low]?.start ?? Infinity) <= offset;
}
