import dns, { type LookupAddress } from 'node:dns';
import net, { type Socket, type TcpNetConnectOpts } from 'node:net';
import { Cancelled, type Signal } from '../async/cancellation.ts';

export interface Patience {
  timeoutMs: number;
  signal: Signal | undefined;
}

/** RFC 8305's head start for each address. */
const HEAD_START_MS = 250;

/**
 * Connects to whichever of a host's addresses answers first. Node gives an address up as soon as it tries the next,
 * so it cannot reach a distant host whose last address is of no use.
 */
export function connectToAny(options: TcpNetConnectOpts, { timeoutMs, signal }: Patience): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const attempts = new Set<Socket>();
    let untried: LookupAddress[] = [];
    let headStart: NodeJS.Timeout | undefined;
    let stopListening: (() => void) | undefined;
    let isOver = false;

    const end = (outcome: Socket | Error): void => {
      isOver = true;
      for (const timer of [headStart, deadline]) clearTimeout(timer);
      stopListening?.();
      for (const socket of attempts) if (socket !== outcome) socket.destroy();
      if (outcome instanceof Error) reject(outcome);
      else resolve(outcome);
    };
    const tryNext = (): void => {
      clearTimeout(headStart);
      const next = untried.shift();
      if (!next || isOver) return;
      headStart = setTimeout(tryNext, HEAD_START_MS);
      const socket = net.connect({ ...options, host: next.address });
      attempts.add(socket);
      socket.once('connect', () => end(socket));
      socket.once('error', (error) => {
        attempts.delete(socket);
        if (attempts.size + untried.length === 0) end(error);
        else tryNext();
      });
    };

    const deadline = setTimeout(() => end(new Error(`The server was silent for ${timeoutMs} ms`)), timeoutMs);
    stopListening = signal?.onCancel(() => end(new Cancelled()));
    dns.lookup(options.host ?? 'localhost', { all: true, hints: dns.ADDRCONFIG }, (error, addresses) => {
      if (error) return end(error);
      untried = alternatingFamilies(addresses);
      tryNext();
    });
  });
}

/** So that a network that drops all IPv6 costs one head start, however many addresses there are. */
function alternatingFamilies(addresses: LookupAddress[]): LookupAddress[] {
  const rank = (it: LookupAddress): number => addresses.filter(({ family }) => family === it.family).indexOf(it);
  return addresses.toSorted((a, b) => rank(a) - rank(b));
}
