import type { Server, Socket } from 'node:net';

/** A newcomer is closed after this many more have come, so that silent connections cannot keep anybody out. */
const MAX_SURPLUS = 128;

/** The connections past a server's limit. Each may stay for one request, since it could be a health check. */
export class Surplus {
  private admitted = 0;
  private readonly sockets = new Set<Socket>();

  constructor(server: Server, limit: number, onSurplus: () => void) {
    server.on('connection', (socket: Socket) => {
      if (this.admitted < limit) {
        this.admitted++;
        return void socket.once('close', () => this.admitted--);
      }
      onSurplus();
      this.sockets.add(socket.once('close', () => this.sockets.delete(socket)));
      const [oldest] = this.sockets;
      if (oldest && this.sockets.size > MAX_SURPLUS) this.sockets.delete(oldest.destroy());
    });
  }

  /** Also for the TLS socket on top of such a connection. */
  has(socket: Socket & { _parent?: Socket | null }): boolean {
    return this.sockets.has(socket._parent ?? socket);
  }
}
