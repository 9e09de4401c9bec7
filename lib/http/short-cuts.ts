// Two ways past the stream of a TCP socket, which costs a hit as much as its signature does. Both lean on parts of Node
// that are not documented for sockets that a server has accepted, so both check for them and otherwise do nothing.
import { writeSync, writevSync } from 'node:fs';
import type { Socket } from 'node:net';
import { KiB } from '../memory/bytes.ts';

interface Handle {
  fd?: number;
  useUserBuffer?(buffer: Buffer): void;
}

/** All sockets read into this, since each read is dealt with before the next. */
const shared = Buffer.allocUnsafeSlow(64 * KiB);

/** With TLS, the bytes of the handle are not those of the stream. */
function handleOf(socket: Socket): Handle | undefined {
  return 'encrypted' in socket ? undefined : (socket as { _handle?: Handle })._handle;
}

/**
 * Does what the `onread` option does for a client's socket: it spares each read a new buffer. `take` sees the bytes
 * first, and must not keep them. If it returns false, the stream gets a copy.
 */
export function readFirst(socket: Socket, take: (bytes: Buffer, length: number) => boolean): void {
  const symbols = Object.getOwnPropertySymbols(socket);
  const [buffer, callback] = ['kBuffer', 'kBufferCb'].map((name) => symbols.find((it) => it.description === name));
  const handle = handleOf(socket);
  if (!buffer || !callback || !handle?.useUserBuffer) return;
  const onRead = (length: number): boolean => {
    if (socket.readableLength === 0 && socket.readableFlowing && take(shared, length)) return true;
    const copy = Buffer.allocUnsafeSlow(length);
    shared.copy(copy, 0, 0, length);
    return socket.push(copy);
  };
  Object.assign(socket, { [buffer]: shared, [callback]: onRead });
  handle.useUserBuffer(shared);
}

/** Hands bytes straight to the kernel, and returns how many it took. The stream meets any error again with the rest. */
export function writeAtOnce(socket: Socket, front: Buffer, frontBytes: number, body: Buffer | undefined): number {
  const fd = handleOf(socket)?.fd ?? -1;
  if (fd < 0 || socket.writableLength > 0 || socket.readableEnded) return 0;
  try {
    return body ? writevSync(fd, [front.subarray(0, frontBytes), body]) : writeSync(fd, front, 0, frontBytes);
  } catch {
    return 0;
  }
}
