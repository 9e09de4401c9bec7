/** A value, or a promise of it. A hit needs no waiting, and each promise on its way would cost it about 1%. */
export type Eventually<T> = T | Promise<T>;

/** `then`, at once if the value is there. */
export function andThen<T, Next>(value: Eventually<T>, next: (value: T) => Next): Eventually<Next> {
  return value instanceof Promise ? value.then(next) : next(value);
}
