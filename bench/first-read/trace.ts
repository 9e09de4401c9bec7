// Prints a client's requests, by standing between it and its server. That costs time, so a traced run is no measurement.
import { once } from 'node:events';
import { Agent, createServer, request } from 'node:http';
import type { AddressInfo } from 'node:net';
import { pipeline } from 'node:stream';
import type { Client, Outcome, Place } from './clients.ts';

export async function traced(title: string, client: Client, { url, bucket }: Place): Promise<Outcome> {
  const agent = new Agent({ keepAlive: true, timeout: 3000 });
  const lines: string[] = [];
  let firstAt: number | undefined;
  const tap = createServer((asked, answer) => {
    const { method, headers, url: path = '' } = asked;
    const began = performance.now();
    firstAt ??= began;
    const [index, startMs] = [lines.push('') - 1, began - firstAt];
    let outcome = 'no answer';
    const note = (): void => {
      const times = [startMs, performance.now() - began].map((ms) => ms.toFixed(0).padStart(7)).join('');
      lines[index] = `${times}  ${method} ${path.replace(`/${bucket}`, '')} ${headers.range ?? '-'} ${outcome}`;
    };
    answer.on('finish', note).on('close', () => answer.writableFinished || note());
    const onward = request(url + path, { method, headers, agent }, (response) => {
      outcome = `${response.statusCode} ${response.headers['x-cache'] ?? '-'}`;
      pipeline(response, answer.writeHead(response.statusCode ?? 502, response.headers), () => {});
    });
    asked.pipe(onward).on('error', () => answer.destroy());
  });
  await once(tap.listen(0, '127.0.0.1'), 'listening');
  try {
    return await client({ url: `http://127.0.0.1:${(tap.address() as AddressInfo).port}`, bucket });
  } finally {
    tap.close().closeAllConnections();
    agent.destroy();
    console.log([`# ${title}: start and duration in ms, method, key, range, status, X-Cache`, ...lines].join('\n'));
  }
}
