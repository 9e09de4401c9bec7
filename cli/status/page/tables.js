// The nodes, the bypass reasons and the settings.
/** @import { NodeReport, Report, Usage } from '../report.ts' */
import { byId, bytes, count, element, percent, update } from './format.js';
import { hitRatio } from './rates.js';

const NODE_HEADINGS = ['Node', 'State', 'Memory', 'Disk', 'Objects', 'Hits', 'Misses', 'Bypasses', 'Hit ratio'];
const FORMER_STATES = { stopped: 'Stopped', lost: 'Lost', replaced: 'Lost and replaced' };

/** @param {Report} report */
export function drawTables({ nodes, formerNodes, problems, bypasses, settings }) {
  const nodeRows = [...nodes.map((node) => nodeRow(node, problems)), ...formerNodes.map(formerRow)];
  update(byId('nodes'), table(NODE_HEADINGS, nodeRows, 'No node is known, so every read goes to the store.'));

  const rows = bypasses.map((it) => [element('code', '', it.reason), count(it.reads), it.meaning, it.advice]);
  update(byId('bypasses'), table(['Reason', 'Reads', 'Because', 'What to do'], rows, 'None so far.'));

  const pairs = Object.entries(settings).map(([name, value]) => {
    const text = name.endsWith('_BYTES') && typeof value === 'number' ? bytes(value) : String(value);
    return element('div', '', element('dt', '', name), element('dd', '', text));
  });
  update(byId('settings'), ...pairs);
}

/**
 * @param {NodeReport} node
 * @param {Report['problems']} problems
 */
function nodeRow({ address, figures }, problems) {
  const name = element('code', '', address);
  const problem = problems.find(({ where }) => where.includes(address));
  if (!figures) return [name, element('b', 'red', problem?.kind === 'node-refuses' ? 'Refuses us' : 'Does not answer')];
  const { memory, disk, objects, hits, misses, bypasses, toSend, toReceive } = figures;
  const work = toReceive > 0 ? 'Taking over' : toSend > 0 ? 'Handing over' : 'Up';
  const state = problem ? element('b', problem.severity === 'error' ? 'red' : 'amber', 'See above') : work;
  const tiers = [usage(memory, `Memory of ${address}`), disk ? usage(disk, `Disk of ${address}`) : 'None'];
  return [name, state, ...tiers, ...[objects, hits, misses, bypasses].map(count), percent(hitRatio(figures))];
}

/** @param {Report['formerNodes'][number]} node */
function formerRow({ address, at, why, state }) {
  const label = element('b', state === 'lost' ? 'amber' : 'grey', FORMER_STATES[state]);
  const story = ` on ${new Date(at).toLocaleString()}${state === 'stopped' ? ', as planned' : `, because ${why}`}`;
  return [element('code', '', address), element('span', '', label, story)];
}

/**
 * @param {Usage} used
 * @param {string} ariaLabel
 */
function usage({ bytes: value, maxBytes: max }, ariaLabel) {
  const bar = Object.assign(element('progress', ''), { max, value, ariaLabel });
  return element('span', '', bar, `${bytes(value)} of ${bytes(max)}`);
}

/**
 * The last cell of a short row takes the rest of it.
 * @param {string[]} headings
 * @param {(Node | string)[][]} rows
 * @param {string} ifEmpty
 */
function table(headings, rows, ifEmpty) {
  if (rows.length === 0) return element('p', '', ifEmpty);
  /** @type {(content: Node | string, column: number, row: unknown[]) => HTMLElement} */
  const cell = (content, column, row) => {
    const colSpan = column === row.length - 1 ? headings.length - column : 1;
    const made = Object.assign(element('td', '', content), { colSpan });
    made.dataset.label = headings[column];
    return made;
  };
  const head = element('tr', '', ...headings.map((heading) => element('th', '', heading)));
  const body = rows.map((row) => element('tr', '', ...row.map(cell)));
  return element('table', '', element('thead', '', head), element('tbody', '', ...body));
}
