import { Cancelled } from '../lib/async/cancellation.ts';
import { andThen } from '../lib/async/eventually.ts';
import { HEALTH_PATH } from '../lib/fleet/operations.ts';
import type { HttpHandler, HttpResponse, StreamedBody } from '../lib/http/message.ts';
import type { RunningServer } from '../lib/http/server.ts';
import { listen, reportingSurplus } from '../lib/s3/server.ts';
import { blaming } from '../lib/settings/advice.ts';
import type { Settings } from '../lib/settings/settings.ts';
import type { Context } from '../lib/wiring/context.ts';
import { CERTIFICATE_CHECK_MS, certificateCheck, readCertificate } from './certificate.ts';

/** The S3 endpoint as a plain HTTP or HTTPS server on LISTEN_ADDR. */
export async function listenForClients(
  handle: HttpHandler,
  settings: Settings,
  { metrics, log, clock }: Pick<Context, 'metrics' | 'log' | 'clock'>,
): Promise<RunningServer & { reload?(): void }> {
  const tls = readCertificate(settings);
  // What the cache sends is finished from the store, and is counted there if that fails.
  const countCuts = (response: HttpResponse): HttpResponse =>
    typeof response.body === 'function' && response.headers['x-cache'] === 'BYPASS'
      ? { ...response, body: whenCut(response.body, () => metrics.countTrouble('cache.cut_response')) }
      : response;
  const answer: HttpHandler = settings.TLS_OFFLOADED ? (request) => handle({ ...request, isHttps: true }) : handle;
  const server = await listen((request) => andThen(answer(request), countCuts), {
    address: settings.LISTEN_ADDR,
    tls,
    maxRequests: settings.MAX_REQUESTS,
    clientTimeoutMs: settings.CLIENT_TIMEOUT_SECONDS * 1000,
    onRefusal: (code) => metrics.countTrouble('cache.refused', 1, code),
    onSurplus: reportingSurplus({ metrics, log, clock }),
    healthPaths: [HEALTH_PATH],
  }).catch(blaming('LISTEN_ADDR', settings.LISTEN_ADDR));
  if (!tls) return server;
  const reload = certificateCheck(settings, tls, server.useCertificate, log);
  setInterval(reload, CERTIFICATE_CHECK_MS).unref();
  return { ...server, reload };
}

/** Tells of a body that fails after its first byte, unless it is the client that has gone. */
function whenCut(body: StreamedBody, onCut: () => void): StreamedBody {
  return async (write) => {
    let clientIsWaiting = false;
    try {
      await body(async (chunk) => {
        clientIsWaiting = false;
        await write(chunk);
        clientIsWaiting = true;
      });
    } catch (error) {
      if (clientIsWaiting && !(error instanceof Cancelled)) onCut();
      throw error;
    }
  };
}
