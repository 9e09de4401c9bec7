// A TCP relay that puts a server a round trip away. It runs as its own process:
// distance.ts PORT TARGET_PORT RTT_MS WINDOW [BYTES_PER_SECOND COUNTER_PORT].
// As in TCP, a new connection costs a round trip, and has at most WINDOW bytes unacknowledged. Each connection carries
// BYTES_PER_SECOND each way. Any HTTP request to COUNTER_PORT gets the number of bytes that the server has sent.
import { createServer as createHttpServer } from 'node:http';
import { connect, createServer, type Socket } from 'node:net';
import { KiB } from '../../lib/memory/bytes.ts';

const [port, targetPort = 0, roundTripMs = 0, windowBytes = 0, bytesPerSecond = Infinity, counterPort] = process.argv
  .slice(2)
  .map(Number);

/** How much may wait for the wire, so that a late timer does not leave it idle. */
const BACKLOG_MS = 10;
const READ_BYTES = 256 * KiB;

/** One direction of a connection. */
class Wire {
  /** In order of arrival, which separate timers would not keep. */
  private readonly inFlight: { arrivesAt: number; deliver: () => void }[] = [];
  private unacknowledged = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly from: Socket,
    private readonly to: Socket,
    private freeAt: number,
  ) {
    from.on('error', () => {}).on('close', () => this.transmit(0, () => to.destroySoon()));
  }

  carry(chunk: Buffer, onWritten?: () => void): void {
    this.unacknowledged += chunk.length;
    const acknowledge = (): void => {
      this.unacknowledged -= chunk.length;
      this.regulate();
    };
    this.transmit(chunk.length, () =>
      this.to.write(chunk, () => {
        onWritten?.();
        setTimeout(acknowledge, roundTripMs / 2);
      }),
    );
    this.regulate();
  }

  private transmit(bytes: number, deliver: () => void): void {
    this.freeAt = Math.max(this.freeAt, performance.now()) + (1000 * bytes) / bytesPerSecond;
    this.inFlight.push({ arrivesAt: this.freeAt + roundTripMs / 2, deliver });
    if (this.inFlight.length === 1) this.deliverWhatIsDue();
  }

  private deliverWhatIsDue(): void {
    while (this.inFlight[0] && this.inFlight[0].arrivesAt <= performance.now()) this.inFlight.shift()?.deliver();
    if (this.inFlight[0]) setTimeout(() => this.deliverWhatIsDue(), this.inFlight[0].arrivesAt - performance.now());
  }

  /** Reads on only while both the window and the wire have room. */
  private regulate(): void {
    const backlogMs = this.freeAt - performance.now();
    if (this.unacknowledged < windowBytes && backlogMs < BACKLOG_MS) return void this.from.resume();
    this.from.pause();
    if (backlogMs < BACKLOG_MS || this.timer) return;
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.regulate();
    }, backlogMs - BACKLOG_MS);
  }
}

/** Large reads into buffers that are used again keep the relay cheap. */
const spareBuffers: Buffer[] = [];
let bytesFromServer = 0;

createServer({ noDelay: true }, (near) => {
  const far = connect({
    host: '127.0.0.1',
    port: targetPort,
    noDelay: true,
    onread: {
      buffer: () => spareBuffers.pop() ?? Buffer.allocUnsafeSlow(READ_BYTES),
      callback(length: number, buffer: Buffer): boolean {
        bytesFromServer += length;
        down.carry(buffer.subarray(0, length), () => spareBuffers.push(buffer));
        return true;
      },
    },
  });
  const up = new Wire(near, far, performance.now() + roundTripMs);
  const down: Wire = new Wire(far, near, 0);
  near.on('data', (chunk) => up.carry(chunk));
}).listen(port, '127.0.0.1');

if (counterPort)
  createHttpServer((_, response) => response.end(String(bytesFromServer))).listen(counterPort, '127.0.0.1');
