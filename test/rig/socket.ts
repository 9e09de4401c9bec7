import { once } from 'node:events';
import { connect } from 'node:net';
import { onTestFinished, vi } from 'vitest';

/** A connection on which a test writes HTTP by hand. */
export async function rawConnection(url: string) {
  const { hostname, port } = new URL(url);
  const socket = connect(Number(port), hostname).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  let received = '';
  socket.setEncoding('latin1').on('data', (text) => {
    received += text;
  });
  const closed = new Promise<string>((resolve) => socket.once('close', () => resolve(received)));
  await once(socket, 'connect');
  return {
    socket,
    /** Resolves to all that the server sent. */
    closed,
    /** Waits for a match, and returns what has come since the last one. */
    async receive(pattern: RegExp) {
      await vi.waitUntil(() => pattern.test(received), { timeout: 10_000, interval: 5 });
      const text = received;
      received = '';
      return text;
    },
  };
}

export function requestHead(method: string, { path, headers }: { path: string; headers: Record<string, string> }) {
  const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
  return `${method} ${path} HTTP/1.1\r\n${lines.join('')}\r\n`;
}
