// FLEET_TLS. Each side presents the certificate of its first token, and trusts those of all its tokens and no other.
import { createSecureContext, type SecureContext, type SecureContextOptions } from 'node:tls';
import { GrpcError, STATUS } from '../../grpc/framing.ts';
import type { CallerCertificate, ClientTls, ServerTls } from '../../grpc/tls.ts';
import { IDENTITY_NAME, type Identity, identityFrom, isLongEnoughForTls } from '../../net/identity.ts';
import { bearerMatches, sameTokens } from '../../net/tokens.ts';
import type { Tokens } from './contract.ts';

const REFUSALS = {
  clearText: 'The node has FLEET_TLS=require, and the caller does not use TLS. Set FLEET_TLS=on there',
  unknownCaller: "The node does not accept the caller's certificate, so the two differ in FLEET_TOKEN",
  unknownNode: "The node's certificate is not trusted, so it has another FLEET_TOKEN",
  noTls: 'The node speaks no TLS, as FLEET_TLS asks. It is of version 0.2.0 or older, or its FLEET_TOKEN is too short',
};

/** By OpenSSL's words, since grpc-js passes on nothing else. Any other failure may be that of a dead node. */
const FAILURES: [RegExp, string][] = [
  [/wrong version number|packet length too long/, REFUSALS.noTls],
  [/(signed|first|issuer) certificate|certificate (is|has|signature)/, REFUSALS.unknownNode],
];

interface Keyring {
  tokens: readonly string[];
  identities: (Identity & { token: string })[];
  options: SecureContextOptions;
  clientContext?: SecureContext;
}

export class FleetTls implements ClientTls, ServerTls {
  private latest: Keyring | undefined;

  constructor(
    private readonly tokens: Tokens,
    private readonly isRequired = false,
  ) {}

  get canServe(): boolean {
    return this.tokens().some(isLongEnoughForTls);
  }

  clientOptions(): ReturnType<ClientTls['clientOptions']> {
    const keyring = this.keyring();
    const ca = keyring.identities.map(({ certificate }) => certificate.toString());
    keyring.clientContext ??= createSecureContext({ ...keyring.options, ca });
    return {
      secureContext: keyring.clientContext,
      servername: IDENTITY_NAME,
      // Said outright, or NODE_TLS_REJECT_UNAUTHORIZED=0, set for some store, would apply here too.
      rejectUnauthorized: true,
      checkServerIdentity: (_, { raw }): Error | undefined =>
        this.tokenOf(raw) === undefined ? new Error('The certificate is not of a token') : undefined,
    };
  }

  refusalIn(failure: string): GrpcError | undefined {
    return refusal(FAILURES.find(([words]) => words.test(failure))?.[1]);
  }

  serverOptions(): SecureContextOptions {
    return this.keyring().options;
  }

  /** The handshake has proved that whoever showed the certificate has its key. */
  tokenOf(certificate: Buffer): string | undefined {
    return this.keyring().identities.find((it) => it.certificate.raw.equals(certificate))?.token;
  }

  accepts(authorization: string): boolean {
    const tokens = this.tokens();
    return tokens.length === 0 || bearerMatches(authorization, tokens);
  }

  refusalOf(certificate: CallerCertificate, needsToken: boolean): GrpcError | undefined {
    if (!certificate) return refusal(this.isRequired ? REFUSALS.clearText : undefined);
    return refusal(needsToken && this.tokenOf(certificate) === undefined ? REFUSALS.unknownCaller : undefined);
  }

  /** With no token that is long enough it has no certificate and trusts none, so every handshake fails. */
  private keyring(): Keyring {
    const tokens = this.tokens();
    if (this.latest && sameTokens(this.latest.tokens, tokens)) return this.latest;
    const identities = tokens.filter(isLongEnoughForTls).map((token) => ({ token, ...identityFrom(token) }));
    const [own] = identities;
    const presented = own && { key: own.key, cert: own.certificate.toString() };
    // Without `ca`, Node would load all the public authorities.
    this.latest = { tokens, identities, options: { ...presented, ca: [], minVersion: 'TLSv1.3' } };
    return this.latest;
  }
}

/** This status says that the node is alive, so nobody removes it. */
function refusal(message: string | undefined): GrpcError | undefined {
  return message === undefined ? undefined : new GrpcError(STATUS.unauthenticated, message);
}
