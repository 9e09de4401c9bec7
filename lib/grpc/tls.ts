// What the client and the server need to know for TLS in which each side's certificate stands for a token.
import type { PeerCertificate, SecureContext, SecureContextOptions } from 'node:tls';
import type { GrpcError } from './framing.ts';

export interface ClientTls {
  /** For a connection that is made now. */
  clientOptions(): {
    secureContext: SecureContext;
    servername: string;
    rejectUnauthorized: true;
    checkServerIdentity(name: string, certificate: PeerCertificate): Error | undefined;
  };
  /** If this text of a failed connection shows a server that is alive but does not fit us, the status to give. */
  refusalIn(failure: string): GrpcError | undefined;
}

/** A caller's certificate in DER. It is empty if the caller showed none, and undefined in clear text. */
export type CallerCertificate = Buffer | undefined;

export interface ServerTls {
  /** Without this, every connection is taken for clear text. */
  readonly canServe: boolean;
  /** The same object for as long as the options are the same. */
  serverOptions(): SecureContextOptions;
  /** The token that a certificate stands for, if that is accepted now. */
  tokenOf(certificate: Buffer): string | undefined;
  /** Whether the token in this header is accepted now, with or without TLS. */
  accepts(authorization: string): boolean;
  /** Why this caller may not make a call, if so. */
  refusalOf(certificate: CallerCertificate, needsToken: boolean): GrpcError | undefined;
}
