/** Bytes from `start` up to, but not including, `end`. */
export interface Span {
  start: number;
  end: number;
}

/** One range as the client wrote it. `end` is Infinity in `bytes=5-`. */
export type ByteRange = Span | { suffix: number };

/** Undefined for several ranges and for anything malformed, on which stores disagree. */
export function parseRange(header: string): ByteRange | undefined {
  const [, first, last] = /^bytes=(\d{0,15})-(\d{0,15})$/.exec(header) ?? [];
  if (!first) return Number(last) > 0 ? { suffix: Number(last) } : undefined;
  const span = { start: Number(first), end: last ? Number(last) + 1 : Infinity };
  return span.start < span.end ? span : undefined;
}

/** The bytes that a read selects from an object, or undefined if its range cannot be satisfied. */
export function resolveRange(range: ByteRange | undefined, size: number): Span | undefined {
  if (!range) return { start: 0, end: size };
  const span =
    'suffix' in range
      ? { start: Math.max(0, size - range.suffix), end: size }
      : { start: range.start, end: Math.min(range.end, size) };
  return span.start < span.end ? span : undefined;
}

export function lengthOf({ start, end }: Span): number {
  return end - start;
}

export function formatRange({ start, end }: Span): string {
  return `bytes=${start}-${end - 1}`;
}

export function formatContentRange({ start, end }: Span, size: number): string {
  return `bytes ${start}-${end - 1}/${size}`;
}

export function parseContentRange(header: string | undefined): { span: Span; size: number } | undefined {
  const [, first, last, total] = /^bytes (\d{1,15})-(\d{1,15})\/(\d{1,15})$/.exec(header ?? '') ?? [];
  const [span, size] = [{ start: Number(first), end: Number(last) + 1 }, Number(total)];
  return span.start < span.end && span.end <= size ? { span, size } : undefined;
}

/** How many bytes two spans have in common. */
export function overlap(a: Span, b: Span): number {
  return Math.max(0, Math.min(a.end, b.end) - Math.max(a.start, b.start));
}
