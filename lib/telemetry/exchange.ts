// What a log and a span say of a request and its response.
import type { HttpRequest, HttpResponse } from '../http/message.ts';

/** A presigned URL that was encoded twice has its credentials in the path. */
const CREDENTIALS = /(x-amz-(signature|credential|security-token)|(awsaccesskeyid|signature|token)(=|%3d)).*/is;

/** The path as it was sent. The query is never recorded, because it may hold a signature. */
export function recordablePath({ path }: HttpRequest): string {
  return withoutCredentials(path);
}

export function withoutCredentials(text: string): string {
  return text.replace(CREDENTIALS, '[redacted]');
}

export function bypassReason({ headers }: Pick<HttpResponse, 'headers'>): string | undefined {
  return /detail=([\w-]+)/.exec(headers['cache-status'] ?? '')?.[1];
}
