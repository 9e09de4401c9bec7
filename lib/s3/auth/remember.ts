/** Enough for the access keys, days and clients that a server sees at one time. When it is full, the map is cleared. */
const MAX_REMEMBERED = 4096;
const MAX_TEXT_LENGTH = 512;

/** Memoises a pure function, for parsing the strings that every request repeats. */
export function remember<T>(read: (text: string) => T): (text: string) => T {
  const known = new Map<string, T>();
  return (text) => {
    let value = known.get(text);
    if (value !== undefined) return value;
    if (text.length > MAX_TEXT_LENGTH) return read(text);
    // Copy the text, since a slice would keep alive the whole request that it was cut from.
    const own = structuredClone(text);
    value = read(own);
    if (known.size >= MAX_REMEMBERED) known.clear();
    known.set(own, value);
    return value;
  };
}
