// A client that has finished sending looks the same as one that has gone, until we write to it: only the second resets
// the connection, which fails the write after. The first is owed its answer, and the work for the second should end.
import type { Socket } from 'node:net';

/** Every response begins with these bytes, so they can go ahead of it. */
const OPENING = 'HTTP/1.1 ';
/** The wait doubles with each probe. Most answers are ready before the first, and go out in one piece. */
const FIRST_PROBE_MS = 25;
const STALL_MS = 1000;

/** Finds out if a client that has stopped sending has gone, and the socket then closes. */
export function watchHalfClosed(socket: Socket, awaitsAnswer: () => boolean): void {
  if (awaitsAnswer()) probe(socket, awaitsAnswer);
  else closeIfStalled(socket, socket.bytesWritten);
}

function probe(socket: Socket, awaitsAnswer: () => boolean): void {
  const { write } = socket;
  let sent = 0;
  const writeTheRest = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
    if (chunk.length > 0) socket.write = write;
    return Reflect.apply(write, socket, [
      typeof chunk === 'string' ? chunk.slice(sent) : chunk.subarray(sent),
      ...rest,
    ]);
  };
  const sendByte = (): void => {
    if (!socket.writable || !awaitsAnswer() || (sent > 0 && socket.write !== writeTheRest)) return;
    socket.write = writeTheRest;
    write.call(socket, OPENING.charAt(sent++));
    if (sent < OPENING.length) setTimeout(sendByte, FIRST_PROBE_MS * 2 ** (sent - 1)).unref();
  };
  setTimeout(sendByte, FIRST_PROBE_MS).unref();
}

/** There is nothing to probe with in the middle of an answer, but a client that stops then has most likely given up. */
function closeIfStalled(socket: Socket, written: number): void {
  setTimeout(() => {
    if (socket.writableLength === 0 && socket.bytesWritten === written) socket.destroy();
    else if (socket.writable) closeIfStalled(socket, socket.bytesWritten);
  }, STALL_MS).unref();
}
