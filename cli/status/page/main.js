// Asks for a report every second, and keeps the history that the charts show.
/** @import { Report, Role } from '../report.ts' */
/** @import { Chart, Point } from './chart.js' */
import { drawChart } from './chart.js';
import { byId, duration, percent, rate, update } from './format.js';
import { ratesBetween } from './rates.js';
import { drawSummary } from './summary.js';
import { drawTables } from './tables.js';

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;
const HISTORY_MS = 300_000;
const HISTORY_KEY = 's3-cache-history';

/** @type {Record<string, Chart>} */
const CHARTS = {
  reads: {
    format: rate,
    lines: [
      ['hits', 'hits', 'green'],
      ['misses', 'misses', 'blue'],
      ['bypasses', 'bypasses', 'amber'],
    ],
  },
  share: {
    format: percent,
    top: 1,
    lines: [
      ['readShare', 'of reads', 'green'],
      ['byteShare', 'of bytes', 'blue'],
    ],
  },
  requests: {
    format: rate,
    lines: [
      ['hitRequests', 'hits', 'green'],
      ['missRequests', 'misses', 'blue'],
      ['passedRequests', 'bypasses', 'amber'],
      ['otherRequests', 'other', 'grey'],
    ],
  },
  latency: {
    format: duration,
    lines: [
      ['medianMs', 'median', 'green'],
      ['p99Ms', '99th percentile', 'blue'],
    ],
  },
  errors: { format: rate, lines: [['storeErrors', 'failed or refused', 'red']] },
};

/**
 * Whose figures each group of charts shows, by the id of the element that says so.
 * @type {Record<Role, Record<string, string>>}
 */
const CAPTIONS = {
  alone: {
    'cache-title': 'The cache',
    'cache-note': 'This server holds all of it.',
    'server-title': 'This server',
    'server-note': 'All its requests, writes included.',
  },
  'front-end': {
    'cache-title': 'The whole fleet',
    'cache-note': 'Reads through every front end, as counted by the nodes that answer.',
    'server-title': 'This front end',
    'server-note': 'Its own requests. The store errors include those of the nodes.',
  },
  node: {
    'cache-title': 'This node only',
    'cache-note': 'Reads of the objects that it owns, through every front end.',
    'server-title': 'This node’s fetches',
    'server-note': 'A front end’s page shows requests, latency and the whole fleet.',
  },
  dev: {
    'cache-title': 'The whole fleet',
    'cache-note': 'Reads as counted by the nodes.',
    'server-title': 'This process',
    'server-note': 'All requests to its front end, and the store errors of its nodes too.',
  },
};

/** @type {Record<Role, string>} */
const ROLES = { alone: 'Single server', 'front-end': 'Front end', node: 'Node', dev: 'Development fleet' };

/** @type {Point[]} */
let points = savedPoints();
/** @type {Report | undefined} */
let previous;
let lastAnswer = new Date();

/** The charts outlast a reload, unless the browser keeps no storage for the page. */
function savedPoints() {
  try {
    addEventListener('pagehide', () => sessionStorage.setItem(HISTORY_KEY, JSON.stringify(points)));
    return JSON.parse(sessionStorage.getItem(HISTORY_KEY) ?? '[]');
  } catch {
    return [];
  }
}

/** @param {Point['rates']} rates */
function record(rates) {
  const at = Date.now();
  points = [...points.filter((point) => at - point.at <= HISTORY_MS), { at, rates }];
  for (const [id, chart] of Object.entries(CHARTS)) drawChart(byId(id), chart, points);
  byId('errors').className = points.some((point) => point.rates?.storeErrors) ? '' : 'calm';
}

/** @param {Report} report */
function showReport(report) {
  const { role, version, startedAt, uptimeMs, problems, isDryRun } = report;
  const earlier = previous?.startedAt === startedAt ? previous : undefined;
  // The server shares each report for a second, so the same one may come twice.
  if (earlier?.uptimeMs === uptimeMs) return;
  record(earlier ? ratesBetween(earlier, report) : null);
  drawSummary(report);
  drawTables(report);
  update(byId('about'), `${ROLES[role]} · version ${version} · up `, duration(uptimeMs));
  for (const [id, text] of Object.entries(CAPTIONS[role])) update(byId(id), text);
  for (const id of ['requests', 'latency']) byId(id).hidden = role === 'node';
  Object.assign(byId('main'), { hidden: false, className: '' });

  const colour = problems[0]?.severity === 'error' ? 'red' : 'amber';
  if (problems.length > 0) showState(colour, problems.length === 1 ? '1 problem' : `${problems.length} problems`);
  else showState(isDryRun ? 'blue' : 'green', isDryRun ? 'Dry run, no problems' : 'No problems');
  lastAnswer = new Date();
}

function showSilence() {
  record(null);
  byId('main').className = 'stale';
  showState('red', `The server has not answered since ${lastAnswer.toLocaleTimeString()}. Still trying…`);
}

/**
 * @param {string} colour
 * @param {string} text
 */
function showState(colour, text) {
  byId('state').className = colour;
  update(byId('state'), text);
}

/** @returns {Promise<Report | undefined>} */
async function fetchReport() {
  const response = await fetch('status.json', { signal: AbortSignal.timeout(TIMEOUT_MS) });
  return response.ok ? response.json() : undefined;
}

for (;;) {
  const report = await fetchReport().catch(() => undefined);
  if (report) showReport(report);
  else showSilence();
  previous = report;
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
