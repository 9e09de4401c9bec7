import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import type { Certificate } from '../lib/http/server.ts';
import { type Settings, SettingsError } from '../lib/settings/settings.ts';
import type { Log } from '../lib/telemetry/log.ts';

/** The files are read, and not watched: Kubernetes and certbot replace them by turning a link. */
export const CERTIFICATE_CHECK_MS = 5000;

export function readCertificate({ TLS_CERT_FILE, TLS_KEY_FILE }: Settings): Certificate | undefined {
  if (!TLS_CERT_FILE || !TLS_KEY_FILE) return undefined;
  try {
    const certificate = { cert: readFileSync(TLS_CERT_FILE), key: readFileSync(TLS_KEY_FILE) };
    createSecureContext(certificate);
    // That notices a wrong key only if it is of the certificate's own type.
    if (!new X509Certificate(certificate.cert).checkPrivateKey(createPrivateKey(certificate.key)))
      throw Object.assign(new Error(), { code: 'they do not match' });
    return certificate;
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new SettingsError([
      `TLS_CERT_FILE and TLS_KEY_FILE must name a readable PEM certificate and its key (${code})`,
    ]);
  }
}

/** Returns a check that calls `use` if the files hold another certificate. While they hold none, the last one stays. */
export function certificateCheck(
  settings: Settings,
  first: Certificate,
  use: (certificate: Certificate) => void,
  log: Log,
): () => void {
  let [current, isBroken] = [first, false];
  return () => {
    try {
      const found = readCertificate(settings) ?? current;
      isBroken = false;
      if (found.cert.equals(current.cert)) return;
      use(found);
      current = found;
      log.info({}, 'A new certificate is in use');
    } catch (error) {
      if (!isBroken) log.warn({ error }, 'The certificate cannot be read, so the last good one stays in use');
      isBroken = true;
    }
  };
}
