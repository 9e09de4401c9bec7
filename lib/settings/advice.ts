// Turns a fault into its likely cause, and the setting to change.
import { type Address, formatAddress } from '../net/address.ts';
import { describeError } from '../telemetry/log.ts';
import type { Settings } from './settings.ts';
import type { Store } from './store.ts';

type Names = Store['settingNames'];

/** By the store's error code, or the words of a failure to connect. The first that matches counts. */
const ADVICE: [fault: RegExp, advice: (names: Names) => string][] = [
  [/^SignatureDoesNotMatch$/, ({ secret }) => `The store does not accept the cache's signature. Check ${secret}`],
  [
    /^(InvalidAccessKeyId|InvalidToken|ExpiredToken)$/,
    ({ key }) => `The store does not know the cache's key. Check ${key}`,
  ],
  [
    /^(PermanentRedirect|AuthorizationHeaderMalformed)$/,
    ({ region }) => `The bucket is in another region. Check ${region}`,
  ],
  [
    /^(SecondLevelDomainForbidden|PathStyleDomainForbidden|VirtualHostDomainRequired|InvalidPathAccess)$/,
    ({ virtualHosts }) => `The store wants the bucket's name in the host. Set ${virtualHosts} to true`,
  ],
  [/^RequestTimeTooSkewed$/, () => "This machine's clock differs from the store's. Set it"],
  [/Could not load credentials/, ({ newKey }) => `The cache has no identity for the store. Set ${newKey}`],
  [/^The proxy/, () => 'Check HTTPS_PROXY, HTTP_PROXY and NO_PROXY'],
  [
    /wrong version number|packet length too long/,
    ({ endpoint }) => `The store speaks http, not https. Change ${endpoint}`,
  ],
  [
    /certificate|altnames/i,
    ({ endpoint }) => `The store's certificate is not trusted. Check ${endpoint} and NODE_EXTRA_CA_CERTS`,
  ],
  [/ENOTFOUND|EAI_AGAIN/, ({ endpoint }) => `The store's name cannot be found. Check ${endpoint}`],
  [
    /ECONNREFUSED|UNREACH|ETIMEDOUT|silent/,
    ({ endpoint }) => `Nothing answers there. Check ${endpoint}, and that the store is running`,
  ],
  [
    /not as S3 does|Parse Error/,
    ({ endpoint }) => `This is not an S3 endpoint. Check the port and the scheme of ${endpoint}`,
  ],
];

export function adviceOn(fault: unknown, { settingNames }: Pick<Store, 'settingNames'>): string | undefined {
  const text = describeError(fault);
  return ADVICE.find(([pattern]) => pattern.test(text))?.[1](settingNames);
}

/** The message and the fields of a warning that a store's clock is this far ahead of ours. */
export function skewWarning(
  { endpoint }: Store,
  aheadMs: number,
): { message: string; fields: Record<string, unknown> } {
  const clock = `${Math.round(Math.abs(aheadMs) / 60_000)} minutes ${aheadMs > 0 ? 'slow' : 'fast'}`;
  const advice = "Set it. Requests to the store are signed by the store's clock, but clients are judged by this one";
  return {
    message: "This machine's clock differs from the store's",
    fields: { store: endpoint.origin, clock, advice },
  };
}

/** For a server that is starting on the address of this setting. */
export function blaming(setting: keyof Settings, address: Address): (error: unknown) => never {
  return (error) => {
    const { code } = Object(Object(error).cause ?? error);
    const why = code === 'EADDRINUSE' ? 'is in use' : `cannot be used (${code ?? describeError(error)})`;
    throw new Error(`${formatAddress(address)} ${why}. Change ${setting}.`);
  };
}
