import { readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import type { Context } from '../lib/context.ts';
import type { HttpHandler } from '../lib/http/message.ts';
import type { RunningServer } from '../lib/http/server.ts';
import { listen } from '../lib/s3/server.ts';
import { type Settings, SettingsError } from '../lib/settings/settings.ts';

/** The S3 endpoint as a plain HTTP or HTTPS server on LISTEN_ADDR. */
export async function listenForClients(
  handle: HttpHandler,
  settings: Settings,
  { metrics }: Pick<Context, 'metrics'>,
): Promise<RunningServer> {
  return listen(handle, {
    address: settings.LISTEN_ADDR,
    tls: readTls(settings),
    maxRequests: settings.MAX_REQUESTS,
    clientTimeoutMs: settings.CLIENT_TIMEOUT_SECONDS * 1000,
    onRefusal: (code) => metrics.count('cache.refused', 1, code),
  });
}

function readTls({ TLS_CERT_FILE, TLS_KEY_FILE }: Settings): { cert: Buffer; key: Buffer } | undefined {
  if (!TLS_CERT_FILE || !TLS_KEY_FILE) return undefined;
  try {
    const tls = { cert: readFileSync(TLS_CERT_FILE), key: readFileSync(TLS_KEY_FILE) };
    createSecureContext(tls);
    return tls;
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new SettingsError([
      `TLS_CERT_FILE and TLS_KEY_FILE must name a readable PEM certificate and its key (${code})`,
    ]);
  }
}
