import { InvalidArgumentError } from 'commander';
import type { Reader } from '../../lib/settings/values.ts';

/** Flags are read as settings are, so `512MiB` and `15m` work. */
export function like<T>(reader: Reader<T>): (text: string) => T {
  return (text) => {
    const result = reader.safeParse(text.trim());
    if (result.success) return result.data;
    throw new InvalidArgumentError(`It ${result.error.issues[0]?.message}.`);
  };
}
