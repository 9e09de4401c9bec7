// The ways in which clients ask for an object.
import { randomUUID } from 'node:crypto';
import type { Headers } from '../../lib/http/message.ts';
import { ALGORITHM, canonicalQuery, formatTimestamp, SigningKey, UNSIGNED_PAYLOAD } from '../../lib/s3/auth/sigv4.ts';
import { HOST, KEY, sign } from './requests.ts';

export type Style = (path: string, now: number) => string;

const SDK_AGENT = 'aws-sdk-js/3.1194.0 ua/2.1 os/linux#6.12.0 lang/js md/nodejs#24.11.0 api/s3#3.1194.0 m/N,E,e';

export function requestText(method: string, target: string, headers: Headers): string {
  const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
  return `${method} ${target} HTTP/1.1\r\n${lines.join('')}\r\n`;
}

export const STYLES = {
  bare: (path, now): string => requestText('GET', path, sign('GET', path, {}, now)),

  sdk(path, now): string {
    const headers = {
      'x-amz-checksum-mode': 'ENABLED',
      'x-amz-user-agent': 'aws-sdk-js/3.1194.0',
      'user-agent': SDK_AGENT,
      'amz-sdk-invocation-id': randomUUID(),
      'amz-sdk-request': 'attempt=1; max=3',
      Connection: 'keep-alive',
    };
    return requestText('GET', `${path}?x-id=GetObject`, sign('GET', path, headers, now, 'x-id=GetObject'));
  },

  presigned(path, now): string {
    const timestamp = formatTimestamp(now);
    const key = new SigningKey(KEY.secretAccessKey, `${timestamp.slice(0, 8)}/us-east-1/s3/aws4_request`);
    const query = canonicalQuery([
      ['X-Amz-Algorithm', ALGORITHM],
      ['X-Amz-Credential', `${KEY.accessKeyId}/${key.scope}`],
      ['X-Amz-Date', timestamp],
      ['X-Amz-Expires', '3600'],
      ['X-Amz-SignedHeaders', 'host'],
    ]);
    const headers = { host: HOST };
    const signable = { method: 'GET', path, query, headers, signedHeaders: ['host'], payloadHash: UNSIGNED_PAYLOAD };
    return requestText('GET', `${path}?${query}&X-Amz-Signature=${key.signRequest(timestamp, signable)}`, headers);
  },
} satisfies Record<string, Style>;
