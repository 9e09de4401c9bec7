import { Invalidator } from '../../front-end/events/invalidator.ts';
import { eventsWebhook } from '../../front-end/events/webhook.ts';
import type { FleetView } from '../../lib/fleet/view.ts';
import { type HttpHandler, type HttpResponse, jsonResponse } from '../../lib/http/message.ts';
import { listen, reportingSurplus } from '../../lib/s3/server.ts';
import { blaming } from '../../lib/settings/advice.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import { type Definition, METRICS } from '../../lib/telemetry/definitions.ts';
import type { Sample } from '../../lib/telemetry/metrics.ts';
import type { Snapshots } from '../../lib/telemetry/snapshots.ts';
import type { VitalSigns } from '../../lib/telemetry/vitals.ts';
import type { Context } from '../../lib/wiring/context.ts';
import type { StatusSubject } from '../status/reporter.ts';
import type { Closable } from './lifecycle.ts';

export interface AdminSubject extends Omit<StatusSubject, 'vitals'> {
  /** As of the last snapshot. */
  workersVitals?(): VitalSigns[];
  isReady(): boolean;
  /** The fleet that `POST /events` invalidates. Without one, that route is left out. */
  view: FleetView | undefined;
}

/** Opens the admin port, if ADMIN_ADDR is set. */
export async function startAdmin(
  settings: Settings,
  context: Context,
  subject: AdminSubject,
): Promise<Closable & { url?: string }> {
  if (!settings.ADMIN_ADDR) return { close(): void {} };
  const { isReady, view, snapshots } = subject;
  const vitals = (): VitalSigns[] => [context.metrics.vitals.read(), ...(subject.workersVitals?.() ?? [])];
  const { statusRoutes } = await import('../status/routes.ts');
  const routes = new Map<string, HttpHandler>([
    ...statusRoutes(settings, context.clock, { ...subject, vitals }),
    ['GET /healthz', async (): Promise<HttpResponse> => jsonResponse(200, { healthy: true })],
    ['GET /readyz', async (): Promise<HttpResponse> => jsonResponse(isReady() ? 200 : 503, { ready: isReady() })],
    ['GET /metrics', (): Promise<HttpResponse> => scrape(snapshots, settings.ADMIN_SHOW_NAMES)],
  ]);
  if (view) {
    routes.set('POST /events', eventsWebhook(new Invalidator(view, context), settings.EVENTS_TOKEN, context));
    // MinIO checks that a webhook answers before it sends events to it.
    routes.set('GET /events', async () => jsonResponse(200, { accepts: 'POST' }));
  }
  const handle: HttpHandler = async (request) => {
    const route = routes.get(
      `${request.method === 'HEAD' ? 'GET' : request.method} ${request.path.replace(/(?<=.)\/$/, '')}`,
    );
    return route ? route(request) : jsonResponse(404, { routes: [...routes.keys()] });
  };
  const server = await listen(handle, {
    address: settings.ADMIN_ADDR,
    onSurplus: reportingSurplus(context),
    healthPaths: ['/healthz', '/readyz'],
  }).catch(blaming('ADMIN_ADDR', settings.ADMIN_ADDR));
  context.log.info({ url: server.url }, 'The admin port is open');
  return server;
}

async function scrape(snapshots: Snapshots, showsNames: boolean): Promise<HttpResponse> {
  const { PROMETHEUS_CONTENT_TYPE, renderPrometheus } = await import('../../lib/telemetry/prometheus.ts');
  const isShown = ({ name }: Sample): boolean => showsNames || !(METRICS[name] as Definition).hasNames;
  const body = Buffer.from(renderPrometheus((await snapshots()).filter(isShown)));
  const headers = { 'content-type': PROMETHEUS_CONTENT_TYPE, 'content-length': String(body.length) };
  return { status: 200, headers, body };
}
