// The top of the page: what is wrong, and what the cache has saved.
/** @import { Report } from '../report.ts' */
import { byId, bytes, count, element, percent, update } from './format.js';
import { hitRatio, share } from './rates.js';

/** @param {Report} report */
export function drawSummary(report) {
  const problems = report.problems.map(({ severity, message, advice, where }) => {
    const places = where.length > 0 ? [element('code', '', `(${where.join(', ')})`)] : [];
    const label = element('b', '', severity === 'error' ? 'Error' : 'Warning');
    const text = element('div', 'story', element('b', '', message), ' ', ...places, element('p', '', advice));
    return element('div', `card problem ${severity === 'error' ? 'red' : 'amber'}`, label, text);
  });
  show('problems', problems);
  drawTotals(report);
  show('handover', describeHandover(report));
}

/** @param {Report} report */
function drawTotals({ totals, isDryRun }) {
  const { hits, misses, bypasses, bytesFromCache, bytesFromStore, dryRunReads } = totals;
  const spared = isDryRun ? 'that the store would be spared' : 'that the store was spared';
  const reads = `${count(hits)} of ${count(hits + misses + bypasses)} reads`;
  /** @type {[caption: string, figure: string, detail: string][]} */
  const tiles = [
    ['Hit ratio', percent(hitRatio(totals)), `${reads} ${isDryRun ? 'would be' : 'were'} hits`],
    [
      'Bytes from the cache',
      percent(share(bytesFromCache, bytesFromStore)),
      `of ${bytes(bytesFromCache + bytesFromStore)} read`,
    ],
    ['Requests saved', count(hits), spared],
    ['Bytes saved', bytes(bytesFromCache), spared],
  ];
  const figures = tiles.map(([caption, figure, detail]) =>
    element('figure', 'total', element('figcaption', '', caption), element('b', '', figure), element('p', '', detail)),
  );
  show('totals', figures);
  update(byId('totals-title'), isDryRun ? 'Dry run: what the cache would have served' : 'Since the start');
  const ofDryRun =
    dryRunReads > 0 ? ` ${count(dryRunReads)} were of a dry run, and count as what they would have been.` : '';
  update(byId('totals-note'), isDryRun ? 'The store answers every read.' : `Object reads.${ofDryRun}`);
}

/** @param {Report} report */
function describeHandover({ nodes, totals: { handedOverBytes, handedOverObjects } }) {
  // A node that is stopping has left the list already, so mostly the receivers know.
  /** @param {'toSend' | 'toReceive'} field */
  const pending = (field) => nodes.reduce((sum, { figures }) => sum + (figures?.[field] ?? 0), 0);
  const toCome = Math.max(pending('toSend'), pending('toReceive'));
  const saved = `${bytes(handedOverBytes)} and ${count(handedOverObjects)} ${handedOverObjects === 1 ? 'object' : 'objects'}`;
  return [
    ...(toCome > 0 ? [element('b', 'blue', `A handover is under way. Entries still to come: ${count(toCome)}. `)] : []),
    ...(handedOverBytes + handedOverObjects > 0
      ? [`Taken over from other nodes, and so not fetched again: ${saved}.`]
      : []),
  ];
}

/**
 * @param {string} id
 * @param {(Node | string)[]} children
 */
function show(id, children) {
  update(byId(id), ...children);
  byId(id).hidden = children.length === 0;
}
