// Requests as clients send them, and as they must not.
import fc from 'fast-check';

const PLAIN = [
  'GET /bucket/key HTTP/1.1\r\nHost: h\r\n\r\n',
  'HEAD /bucket/a%20b?x-id=GetObject&v=1 HTTP/1.1\r\nhost: h:80\r\nRange: bytes=0-9\r\nConnection: keep-alive\r\n\r\n',
  'GET /streamed HTTP/1.1\r\nHost: h\r\nUser-Agent: sdk/1.0 (a; b) c: d\r\nContent-Length: 0\r\n\r\n',
  'GET /large?#x HTTP/1.1\r\nHost: h\r\nAuthorization: A b=c/d, e=f;g\r\n\r\n',
];
const HIDDEN = PLAIN[0] as string;
const withHeaders = (method: string, lines: string, body = '') =>
  `${method} /b/k HTTP/1.1\r\nHost: h\r\n${lines}\r\n\r\n${body}`;

/** Each is a list of writes. A body that looks like a plain request comes in a write of its own. */
const OTHERS = [
  ...['PUT', 'GET'].flatMap((method) => [
    [withHeaders(method, `Content-Length: ${HIDDEN.length}`), HIDDEN],
    [withHeaders(method, `Content-Length: ${HIDDEN.length + 4}`, '\r\n\r\n'), HIDDEN],
    [withHeaders(method, 'Transfer-Encoding: chunked', `${HIDDEN.length.toString(16)}\r\n`), HIDDEN, '\r\n0\r\n\r\n'],
    [withHeaders(method, `Content-Length: 0\r\nContent-Length: ${HIDDEN.length}`), HIDDEN],
    [withHeaders(method, 'Content-Length: 0\r\nTransfer-Encoding: chunked', '0\r\n\r\n')],
    [withHeaders(method, 'Expect: 100-continue')],
  ]),
  [`${HIDDEN}PUT /b/k HTTP/1.1\r\nHost: h\r\nContent-Length: ${HIDDEN.length}\r\n\r\n`, HIDDEN],
  [`${HIDDEN}GET /b/k HTTP/1.1\r\nX: `, HIDDEN],
  [HIDDEN.repeat(30)],
  ...[
    ...['Connection: upgrade\r\nUpgrade: websocket', 'Upgrade: h2c', 'Connection: close', 'Proxy-Connection: close'],
    ...['A: 1\r\na: 2', 'A: 1\r\n folded', 'A : 1', 'A:1', 'A:  1 ', 'A:', 'A: \xe9', 'A: 1\nB: 2', 'Host: other'],
    ...['__proto__: x', 'constructor: x', `A: ${'x'.repeat(9000)}`, `A: ${'x'.repeat(40_000)}`],
  ].map((lines) => [withHeaders('GET', lines)]),
  ...[HIDDEN.replaceAll('\r', ''), HIDDEN.replace('1.1', '1.0'), HIDDEN.replace('Host', 'X'), `\r\n${HIDDEN}`].map(
    (text) => [text],
  ),
  ['GET http://h/b/k HTTP/1.1\r\nHost: h\r\n\r\n'],
  ['CONNECT h:1 HTTP/1.1\r\nHost: h\r\n\r\n'],
];

export const SAMPLES = [...PLAIN, ...OTHERS.map((writes) => writes.join(''))];

const damage = fc.oneof(
  fc.constantFrom('', ' ', '\t', '\r', '\n', '\r\n', '\r\n\r\n', ':', '\0', '\x7f', '0', '#'),
  fc.nat(255).map(String.fromCharCode),
);
export const mutated = fc
  .tuple(fc.constantFrom(...PLAIN), fc.nat(), fc.nat(2), damage)
  .map(([text, at, length, put]) => text.slice(0, at % text.length) + put + text.slice((at % text.length) + length));

const plain = fc.constantFrom(...PLAIN);
const step = fc.oneof(
  { weight: 5, arbitrary: plain.map((text) => [text]) },
  { weight: 2, arbitrary: fc.constantFrom(...OTHERS) },
  { weight: 1, arbitrary: mutated.map((text) => [text]) },
  {
    weight: 1,
    arbitrary: fc.tuple(plain, fc.nat(60)).map(([text, at]) => [text.slice(0, -at - 1), text.slice(-at - 1)]),
  },
  { weight: 1, arbitrary: fc.tuple(plain, plain).map((texts) => [texts.join('')]) },
);

/** The writes of one connection. */
export const conversation = fc.array(step, { minLength: 2, maxLength: 8, size: 'max' }).map((steps) => steps.flat());
