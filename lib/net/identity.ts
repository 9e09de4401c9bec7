// A TLS identity that follows from a shared token alone, so that there are no certificates to manage.
import { createPrivateKey, createPublicKey, hash, hkdfSync, sign, X509Certificate } from 'node:crypto';

/** Whoever can connect gets the public key, and can try tokens against it offline. So a token must be long. */
export const MIN_TLS_TOKEN_LENGTH = 32;

/** The host name in every such certificate. */
export const IDENTITY_NAME = 's3-cache';

export interface Identity {
  /** PEM. */
  key: string;
  certificate: X509Certificate;
}

const TAG = {
  integer: 0x02,
  bits: 0x03,
  octets: 0x04,
  oid: 0x06,
  text: 0x0c,
  utcTime: 0x17,
  generalizedTime: 0x18,
  sequence: 0x30,
  set: 0x31,
  dnsName: 0x82,
  version: 0xa0,
  extensions: 0xa3,
};
const OID = { ed25519: [0x2b, 0x65, 0x70], commonName: [0x55, 0x04, 0x03], subjectAltName: [0x55, 0x1d, 0x11] };
const SEED_BYTES = 32;

export function isLongEnoughForTls(token: string): boolean {
  return token.length >= MIN_TLS_TOKEN_LENGTH;
}

/** Every release has to derive the very same bytes from a token, so nothing here can ever change. */
export function identityFrom(token: string): Identity {
  const algorithm = sequence(der(TAG.oid, OID.ed25519));
  const seed = Buffer.from(hkdfSync('sha256', token, '', 's3-cache fleet identity 1', SEED_BYTES));
  // A private key as in RFC 8410.
  const pkcs8 = sequence(der(TAG.integer, [0]), algorithm, der(TAG.octets, der(TAG.octets, seed)));
  const key = createPrivateKey({ key: pkcs8, format: 'der', type: 'pkcs8' });
  const publicKey = createPublicKey(key).export({ format: 'der', type: 'spki' });

  // OpenSSL looks a trusted certificate up by its subject, so those of two tokens must differ in it.
  const commonName = `${IDENTITY_NAME} ${hash('sha256', publicKey).slice(0, 16)}`;
  const name = sequence(der(TAG.set, sequence(der(TAG.oid, OID.commonName), der(TAG.text, commonName))));
  const hostNames = der(TAG.octets, sequence(der(TAG.dnsName, IDENTITY_NAME)));
  // Node reads certificates but cannot write one. This is the least that RFC 5280 asks for. It never expires.
  const fields = sequence(
    der(TAG.version, der(TAG.integer, [2])),
    der(TAG.integer, [1]),
    algorithm,
    name,
    sequence(der(TAG.utcTime, '700101000000Z'), der(TAG.generalizedTime, '99991231235959Z')),
    name,
    publicKey,
    der(TAG.extensions, sequence(sequence(der(TAG.oid, OID.subjectAltName), hostNames))),
  );
  const signature = der(TAG.bits, Buffer.concat([Buffer.of(0), sign(null, fields, key)]));
  return {
    key: key.export({ format: 'pem', type: 'pkcs8' }) as string,
    certificate: new X509Certificate(sequence(fields, algorithm, signature)),
  };
}

function sequence(...items: Buffer[]): Buffer {
  return der(TAG.sequence, Buffer.concat(items));
}

/** One value in DER, of less than 64 KiB. */
function der(tag: number, content: Buffer | number[] | string): Buffer {
  const bytes = Buffer.from(content);
  const { length } = bytes;
  const size = length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.of(tag, ...size), bytes]);
}
