// node:http takes longer to build a request's objects than the cache takes to serve a hit, so the simplest requests are
// parsed here. This accepts a strict subset of what node:http does, and test/http/differential.test.ts compares the
// two.

import type { Signal } from '../async/cancellation.ts';
import { KiB } from '../memory/bytes.ts';
import { type Headers, type HttpRequest, requestFor } from './message.ts';

/** Far below the limit of node:http, so that node:http alone decides what is too long. */
const MAX_BYTES = 8 * KiB;

/** Printable ASCII, exactly one space wherever one may be, and every line ended by CRLF. */
const PLAIN = /^(?:GET|HEAD) \/[!-~]* HTTP\/1\.1\r\n(?:[A-Za-z0-9-]+: [!-~](?:[ -~]*[!-~])?\r\n)+\r\n$/;

const lastNames: { spelling: string; name: string }[] = [];

/** Undefined unless the bytes are exactly one whole GET or HEAD, with no body, that keeps the connection alive. */
export function readPlainRequest(
  bytes: Buffer,
  signal: Signal | undefined,
  remoteAddress?: string,
  length = bytes.length,
): HttpRequest | undefined {
  if (length > MAX_BYTES) return undefined;
  const text = bytes.toString('latin1', 0, length);
  if (!PLAIN.test(text)) return undefined;
  const headers: Headers = {};
  const firstLineEnd = text.indexOf('\r');
  for (let [start, line] = [firstLineEnd + 2, 0]; start < text.length - 2; line++) {
    const colon = text.indexOf(':', start);
    const end = text.indexOf('\r', colon);
    const name = nameOf(text.slice(start, colon), line);
    const value = text.slice(colon + 2, end);
    if (headers[name] !== undefined || !isHarmless(name, value)) return undefined;
    headers[name] = value;
    start = end + 2;
  }
  if (headers.host === undefined) return undefined;
  const method = text.startsWith('G') ? 'GET' : 'HEAD';
  const target = text.slice(method.length + 1, firstLineEnd - ' HTTP/1.1'.length);
  return requestFor(method, target, headers, undefined, signal, false, remoteAddress);
}

/** V8 has to look a new string up before it can be a key, and most requests have the same names as the one before. */
function nameOf(spelling: string, line: number): string {
  const last = lastNames[line];
  if (last?.spelling === spelling) return last.name;
  const [name = ''] = Object.keys({ [spelling.toLowerCase()]: 0 });
  lastNames[line] = { spelling, name };
  return name;
}

/** Whether a header leaves the framing and the connection alone. */
function isHarmless(name: string, value: string): boolean {
  switch (name) {
    case 'content-length':
      return value === '0';
    case 'connection':
      return value === 'keep-alive' || value === 'Keep-Alive';
    case 'transfer-encoding':
    case 'proxy-connection':
    case 'expect':
    case 'upgrade':
      return false;
    default:
      return true;
  }
}
