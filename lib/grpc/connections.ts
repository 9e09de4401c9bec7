// A server's connections. One is a stranger's until a method that is not public has accepted a call on it.
import type { Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { KiB, NO_BYTES } from '../memory/bytes.ts';
import type { CallerCertificate } from './tls.ts';

/** Frees the connections of clients that vanished. A frozen Lambda is one of them, and reconnects when it wakes. */
const KEEPALIVE_MS = 120_000;
/** One more displaces the oldest, so that strangers cannot keep a caller with the token from connecting. */
const MAX_STRANGERS = 1024;
/** After so many calls a stranger has to connect again, and so waits for its turn behind everybody else. */
const MAX_CALLS_OF_STRANGER = 1000;

/** A client assumes 100 streams until it has heard from the server, so fewer would refuse calls that have the token. */
export const FIRST_SETTINGS = { maxConcurrentStreams: 100, maxHeaderListSize: 16 * KiB };
const TRUSTED_SETTINGS = { maxConcurrentStreams: 2 ** 31 - 1 };

export class Connections {
  private readonly sockets = new Map<Http2Session, Socket>();
  /** Of the connections with TLS. */
  private readonly certificates = new Map<Http2Session, Buffer>();
  /** Of the latest trusted call on each connection. */
  private readonly authorizations = new Map<Http2Session, string>();
  /** With the number of calls that each has made, oldest first. */
  private readonly strangers = new Map<Http2Session, number>();

  add(session: Http2Session, socket: Socket): void {
    let hasAnswered = true;
    const keepalive = setInterval(() => {
      if (!hasAnswered || session.destroyed) return this.drop(session);
      hasAnswered = false;
      session.ping((error) => {
        hasAnswered = !error;
      });
    }, KEEPALIVE_MS).unref();
    socket.once('close', () => {
      clearInterval(keepalive);
      this.sockets.delete(session);
      this.certificates.delete(session);
      this.authorizations.delete(session);
      this.strangers.delete(session);
    });
    this.sockets.set(session, socket);
    if (socket instanceof TLSSocket) this.certificates.set(session, socket.getPeerCertificate()?.raw ?? NO_BYTES);
    this.strangers.set(session, 0);
    const [oldest] = this.strangers.keys();
    if (this.strangers.size > MAX_STRANGERS && oldest) this.drop(oldest);
  }

  certificateOf(session: Http2Session): CallerCertificate {
    return this.certificates.get(session);
  }

  /** Drops each connection whose token is no longer accepted. A stream on it would otherwise go on for ever. */
  dropRevoked(accepts: (authorization: string) => boolean): void {
    const revoked = [...new Set(this.authorizations.values())].filter((it) => !accepts(it));
    if (revoked.length === 0) return;
    for (const [session, authorization] of this.authorizations) if (revoked.includes(authorization)) this.drop(session);
  }

  /** Called for every call, once it has been accepted or refused. */
  noteCall(session: Http2Session, isTrusted: boolean, authorization = ''): void {
    if (isTrusted && this.sockets.has(session)) this.authorizations.set(session, authorization);
    const calls = this.strangers.get(session);
    if (calls === undefined || session.destroyed) return;
    if (isTrusted) {
      this.strangers.delete(session);
      session.settings(TRUSTED_SETTINGS);
    } else if (calls < MAX_CALLS_OF_STRANGER) this.strangers.set(session, calls + 1);
    else session.close();
  }

  /** Tells every client to make no more calls. Each connection closes when its calls have ended. */
  goAway(): void {
    for (const session of this.sockets.keys()) session.close();
  }

  dropAll(): void {
    for (const session of this.sockets.keys()) this.drop(session);
  }

  /** The session alone would keep its socket for as long as the client neither reads nor hangs up. */
  private drop(session: Http2Session): void {
    this.strangers.delete(session);
    session.destroy();
    this.sockets.get(session)?.destroy();
  }
}
