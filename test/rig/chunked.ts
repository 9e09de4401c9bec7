import { createHmac, hash } from 'node:crypto';
import { exchange, type RawClient } from './client.ts';

export const CHUNKED_FORMS = [
  'STREAMING-AWS4-HMAC-SHA256-PAYLOAD',
  'STREAMING-UNSIGNED-PAYLOAD-TRAILER',
  'STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER',
] as const;

export type ChunkedForm = (typeof CHUNKED_FORMS)[number];

const hmac = (key: string | Buffer, text: string) => createHmac('sha256', key).update(text).digest();

/** A signed aws-chunked PUT, framed here from AWS's description and with none of the product's code. */
export async function chunkedPut(
  client: RawClient,
  name: string,
  form: ChunkedForm,
  chunks: Buffer[],
  extraHeaders: Record<string, string> = {},
) {
  const payload = Buffer.concat(chunks);
  const [signs, trails] = [form.includes('HMAC'), form.endsWith('TRAILER')];
  const { path, headers } = await client.sign('PUT', name, {
    headers: {
      'content-encoding': 'aws-chunked',
      'x-amz-content-sha256': form,
      'x-amz-decoded-content-length': String(payload.length),
      ...(trails && { 'x-amz-trailer': 'x-amz-checksum-sha256' }),
      ...extraHeaders,
    },
  });

  const [, scope = '', seed] = /Credential=[^/]+\/([^,]+),.*Signature=(\w+)/.exec(headers.authorization ?? '') ?? [];
  const key = scope.split('/').reduce<string | Buffer>(hmac, `AWS4${client.key.secretAccessKey}`);
  let previous = seed;
  const sign = (part: string, ...digests: string[]) => {
    const lines = [`AWS4-HMAC-SHA256-${part}`, headers['x-amz-date'], scope, previous, ...digests];
    previous = hmac(key, lines.join('\n')).toString('hex');
    return previous;
  };

  const parts = [...chunks, Buffer.alloc(0)].flatMap((chunk) => {
    const signature = signs ? `;chunk-signature=${sign('PAYLOAD', hash('sha256', ''), hash('sha256', chunk))}` : '';
    return [`${chunk.length.toString(16)}${signature}\r\n`, chunk, chunk.length > 0 ? '\r\n' : ''];
  });
  const checksum = `x-amz-checksum-sha256:${hash('sha256', payload, 'base64')}`;
  if (trails) parts.push(`${checksum}\r\n`);
  if (trails && signs) parts.push(`x-amz-trailer-signature:${sign('TRAILER', hash('sha256', `${checksum}\n`))}\r\n`);
  const body = Buffer.concat([...parts, '\r\n'].map((part) => Buffer.from(part)));
  return { path, headers, body, send: (sent: Buffer = body) => exchange(client.url, 'PUT', path, headers, sent) };
}

/** The same bytes with another hex digit right after the last `marker`. */
export function alterAfter(bytes: Buffer, marker: string) {
  const altered = Buffer.from(bytes);
  const at = bytes.lastIndexOf(marker) + marker.length;
  altered[at] = altered[at] === 0x30 ? 0x31 : 0x30;
  return altered;
}
