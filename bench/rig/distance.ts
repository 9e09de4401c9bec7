// A TCP relay that puts a server a round trip away. It runs as its own process: distance.ts PORT TARGET_PORT RTT_MS WINDOW.
// As in TCP, a connection has at most WINDOW bytes unacknowledged, which is what limits it over a distance.
import { connect, createServer, type Socket } from 'node:net';

const [port, targetPort = 0, roundTripMs = 0, windowBytes = 0] = process.argv.slice(2).map(Number);

function relay(from: Socket, to: Socket): void {
  let unacknowledged = 0;
  const resumeIfRoom = (): void => void (unacknowledged < windowBytes && from.resume());
  from.on('data', (chunk) => {
    unacknowledged += chunk.length;
    if (unacknowledged >= windowBytes) from.pause();
    const acknowledge = (): void => {
      unacknowledged -= chunk.length;
      resumeIfRoom();
    };
    setTimeout(() => to.write(chunk, () => setTimeout(acknowledge, roundTripMs / 2)), roundTripMs / 2);
  });
  from.on('error', () => {}).on('close', () => setTimeout(() => to.destroySoon(), roundTripMs / 2));
}

createServer({ noDelay: true }, (near) => {
  const far = connect({ host: '127.0.0.1', port: targetPort, noDelay: true });
  relay(near, far);
  relay(far, near);
}).listen(port, '127.0.0.1');
