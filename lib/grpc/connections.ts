// A server's connections. One is a stranger's until a method that is not public has accepted a call on it.
import type { Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { KiB } from '../memory/bytes.ts';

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
      this.strangers.delete(session);
    });
    this.sockets.set(session, socket);
    this.strangers.set(session, 0);
    const [oldest] = this.strangers.keys();
    if (this.strangers.size > MAX_STRANGERS && oldest) this.drop(oldest);
  }

  /** Called for every call, once it has been accepted or refused. */
  noteCall(session: Http2Session, isTrusted: boolean): void {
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
