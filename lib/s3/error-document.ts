/** S3 names the code first or nearly so, and what follows it may be of any size. */
const SEARCHED_BYTES = 16_384;

/** A slow answer is kept alive with white space, which may come before or after the XML declaration. */
const PADDING: ReadonlySet<number> = new Set([0x09, 0x0a, 0x0d, 0x20]);
const BYTE_ORDER_MARK = Buffer.from('\ufeff');

/** A comment, a CDATA section, a declaration, or a tag with its two slashes and its name captured. */
const MARKUP = /<!--.*?(?:-->|$)|<!\[CDATA\[.*?(?:\]\]>|$)|<[?!][^<>]*>|<(\/?)([^\s<>/]+)(?:\s[^<>]*?)?(\/?)>/gs;

/**
 * The Code of a document whose root is Error. Undefined for anything else, even if it contains the text of an error.
 */
export function errorCodeOf(document: Buffer): string | undefined {
  return errorFieldOf(document, 'Code');
}

/** Garage says AccessDenied for a wrong key too, and tells these apart only by its message. */
const CODES_BY_MESSAGE: [message: RegExp, code: string][] = [
  [/^Forbidden: Invalid signature/, 'SignatureDoesNotMatch'],
  [/^Forbidden: No such key/, 'InvalidAccessKeyId'],
];

/** The Code that S3 would have given, for advice on what is wrong. */
export function usualCodeOf(document: Buffer): string | undefined {
  const message = errorFieldOf(document, 'Message') ?? '';
  return CODES_BY_MESSAGE.find(([pattern]) => pattern.test(message))?.[1] ?? errorCodeOf(document);
}

/** The text of one child of a root named Error, with its entities left as they are. */
export function errorFieldOf(document: Buffer, field: string): string | undefined {
  return textsAt(document, ['Error', field], SEARCHED_BYTES).next().value;
}

/** The Code of each object that the result of a batch delete reports as failed. */
export function deleteErrorCodesOf(document: Buffer): string[] {
  return [...textsAt(document, ['DeleteResult', 'Error', 'Code'], document.length)];
}

/** The texts of the elements that `path` leads to. A document with another root is not even decoded. */
export function* textsAt(document: Buffer, path: readonly string[], maxBytes: number): Generator<string, undefined> {
  const [start, rootTag] = [rootOffset(document), `<${path[0]}`];
  if (document.toString('latin1', start, start + rootTag.length) !== rootTag) return;
  const text = document.toString('utf8', start, start + maxBytes);
  const open: string[] = [];
  let textStart = 0;
  for (const { 0: markup, 1: closes, 2: name, 3: isEmpty, index } of text.matchAll(MARKUP)) {
    if (name === undefined || isEmpty) continue;
    if (closes) {
      const isWanted = open.length === path.length && open.every((element, depth) => element === path[depth]);
      if (isWanted) yield text.slice(textStart, index).trim();
      open.pop();
    } else open.push(name);
    if (open.length === 0) return;
    textStart = index + markup.length;
  }
}

/** Skips the white space, declarations and comments that may come before the root element. */
function rootOffset(document: Buffer): number {
  let at = BYTE_ORDER_MARK.equals(document.subarray(0, BYTE_ORDER_MARK.length)) ? BYTE_ORDER_MARK.length : 0;
  for (;;) {
    while (PADDING.has(document[at] ?? 0)) at++;
    const opening = document.toString('latin1', at, at + '<!--'.length);
    const closing = opening.startsWith('<?') ? '?>' : opening === '<!--' ? '-->' : undefined;
    const length = closing ? document.subarray(at, at + SEARCHED_BYTES).indexOf(closing) : -1;
    if (!closing || length < 0) return at;
    at += length + closing.length;
  }
}
