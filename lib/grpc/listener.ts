// One port for both clear text and TLS, which a connection's first byte tells apart.
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { createServer as createTlsServer, type SecureContextOptions, type Server as TlsServer } from 'node:tls';
import { type Address, formatAddress, listenOptions } from '../net/address.ts';
import type { ServerTls } from './tls.ts';

/** HTTP/2 begins with a P. */
const TLS_HANDSHAKE = 0x16;
const HANDSHAKE_PATIENCE_MS = 60_000;
/** One more displaces the oldest, so that connections which stay silent cannot keep a caller out. */
const MAX_ARRIVING = 1024;

export class Listener {
  private readonly tcp = createServer({ noDelay: true }, (socket) => this.arrive(socket));
  private secure: { server: TlsServer; options: SecureContextOptions } | undefined;
  /** The connections that are not yet ready for HTTP/2, oldest first. A TLS socket knows only its ends, so by those. */
  private readonly arriving = new Map<string, { socket: Socket; deadline: NodeJS.Timeout }>();

  constructor(
    private readonly tls: ServerTls | undefined,
    private readonly accept: (socket: Socket) => void,
  ) {}

  /** Returns the port. */
  listen(address: Address): Promise<number> {
    return new Promise((resolve, reject) => {
      this.tcp.on('error', (cause) => reject(new Error(`Cannot listen on ${formatAddress(address)}`, { cause })));
      this.tcp.listen(listenOptions(address), () => resolve((this.tcp.address() as AddressInfo).port));
    });
  }

  /** Resolves once the connections that were accepted have closed too. */
  close(): Promise<unknown> {
    for (const ends of this.arriving.keys()) this.depart(ends)?.destroy();
    return new Promise((resolve) => this.tcp.close(resolve));
  }

  private arrive(socket: Socket): void {
    const { tls } = this;
    if (!tls?.canServe) {
      this.accept(socket);
      return;
    }
    const ends = endsOf(socket);
    this.depart(ends)?.destroy();
    this.arriving.set(ends, { socket, deadline: setTimeout(() => socket.destroy(), HANDSHAKE_PATIENCE_MS).unref() });
    const [oldest = ''] = this.arriving.keys();
    if (this.arriving.size > MAX_ARRIVING) this.depart(oldest)?.destroy();
    socket.on('error', () => {});
    socket.once('close', () => this.arriving.get(ends)?.socket === socket && this.depart(ends));
    socket.once('data', (first: Buffer) => {
      socket.pause().unshift(first);
      if (first[0] === TLS_HANDSHAKE) this.tlsServer(tls).emit('connection', socket);
      else if (this.depart(ends)) this.accept(socket);
    });
  }

  private depart(ends: string): Socket | undefined {
    const found = this.arriving.get(ends);
    this.arriving.delete(ends);
    clearTimeout(found?.deadline);
    return found?.socket;
  }

  /**
   * It lets in a caller with any certificate or none, whose calls are then refused with a reason. A connection that was
   * simply cut would look like a dead server. Each change of options gets a new server, which resumes no older session.
   */
  private tlsServer(tls: ServerTls): TlsServer {
    const options = tls.serverOptions();
    if (this.secure?.options === options) return this.secure.server;
    const server = createTlsServer({ ...options, ALPNProtocols: ['h2'], requestCert: true, rejectUnauthorized: false });
    server.on('secureConnection', (socket) => {
      if (this.depart(endsOf(socket)) && socket.alpnProtocol === 'h2') this.accept(socket);
      else socket.destroy();
    });
    this.secure = { server, options };
    return server;
  }
}

function endsOf({ remoteAddress, remotePort, localAddress }: Socket): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`;
}
