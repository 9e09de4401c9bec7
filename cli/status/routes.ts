// The status page's files and its JSON. The files are imported as text, so every bundle carries them.
import type { Clock } from '../../lib/async/clock.ts';
import type { HttpHandler, HttpResponse } from '../../lib/http/message.ts';
import type { Settings } from '../../lib/settings/settings.ts';
import chart from './page/chart.js' with { type: 'text' };
import format from './page/format.js' with { type: 'text' };
import html from './page/index.html' with { type: 'text' };
import main from './page/main.js' with { type: 'text' };
import rates from './page/rates.js' with { type: 'text' };
import style from './page/style.css' with { type: 'text' };
import summary from './page/summary.js' with { type: 'text' };
import tables from './page/tables.js' with { type: 'text' };
import { type StatusSubject, statusReporter } from './reporter.ts';

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "connect-src 'self'",
  // For the empty icon, without which browsers ask for /favicon.ico.
  'img-src data:',
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

export function statusRoutes(settings: Settings, clock: Clock, subject: StatusSubject): [string, HttpHandler][] {
  const report = statusReporter(settings, clock, subject);
  const file = (path: string, type: string, text: string): [string, HttpHandler] => [
    `GET ${path}`,
    async (): Promise<HttpResponse> => respond(type, text),
  ];
  const scripts = Object.entries({ chart, format, main, rates, summary, tables });
  return [
    file('/', 'text/html', html),
    file('/status/style.css', 'text/css', style),
    ...scripts.map(([name, text]) => file(`/status/${name}.js`, 'text/javascript', text)),
    [
      'GET /status.json',
      async (): Promise<HttpResponse> => respond('application/json', JSON.stringify(await report())),
    ],
  ];
}

function respond(type: string, text: string): HttpResponse {
  const body = Buffer.from(text);
  const headers = {
    'content-type': `${type}; charset=utf-8`,
    'content-length': String(body.length),
    'content-security-policy': POLICY,
    'x-content-type-options': 'nosniff',
    'cache-control': 'no-store',
  };
  return { status: 200, headers, body };
}
