// A line chart, with the latest value of each line above it.
/** @import { Rates } from './rates.js' */
import { duration, element, update } from './format.js';

/**
 * @typedef {{ at: number, rates: Rates | null }} Point Without rates, it is a gap in every line.
 * @typedef {[field: keyof Rates, label: string, colour: string]} Line
 * @typedef {{ lines: Line[], format: (value: number) => string, top?: number }} Chart
 */

const MIN_SPAN_MS = 30_000;

/**
 * @param {HTMLElement} figure
 * @param {Chart} chart
 * @param {Point[]} points
 */
export function drawChart(figure, { lines, format, top: fixedTop }, points) {
  const end = points.at(-1)?.at ?? 0;
  const span = Math.max(MIN_SPAN_MS, end - (points[0]?.at ?? 0));
  const top = fixedTop ?? roundUp(Math.max(...lines.flatMap(([field]) => points.map((it) => it.rates?.[field] ?? 0))));

  const svg = svgElement('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none', 'aria-hidden': 'true' });
  svg.append(svgElement('path', { class: 'grid', d: 'M0 0H100M0 50H100M0 100H100' }));
  for (const [field, , colour] of lines.toReversed()) {
    for (const run of unbrokenRuns(points, field)) {
      const xs = run.map(({ at }) => 100 - (100 * (end - at)) / span);
      // The `h0` makes a run of one point show as a dot.
      const d = `M${run.map(({ value }, i) => `${xs[i]} ${100 - (100 * value) / top}`).join('L')}h0`;
      svg.append(
        svgElement('path', { class: `area ${colour}`, d: `${d}V100H${xs[0]}Z` }),
        svgElement('path', { class: colour, d }),
      );
    }
  }

  const legend = lines.map(([field, label, colour]) => {
    const value = points.at(-1)?.rates?.[field] ?? null;
    return element('div', colour, element('b', '', value === null ? '–' : format(value)), label);
  });
  const levels = labels('levels', [top, top / 2, 0].map(format));
  const plot = element('div', 'plot', levels, svg, labels('times', [`${duration(span)} ago`, 'now']));
  const caption = element('figcaption', '', figure.querySelector('figcaption')?.textContent ?? '');
  update(figure, caption, element('div', 'legend', ...legend), plot);
}

/**
 * @param {Point[]} points
 * @param {keyof Rates} field
 */
function unbrokenRuns(points, field) {
  /** @type {{ at: number, value: number }[][]} */
  const runs = [[]];
  for (const { at, rates } of points) {
    const value = rates?.[field] ?? null;
    if (value === null) runs.push([]);
    else runs.at(-1)?.push({ at, value });
  }
  return runs.filter((run) => run.length > 0);
}

/**
 * The top of an axis: at least 1, and a number whose half is round too.
 * @param {number} value
 */
function roundUp(value) {
  if (value <= 1) return 1;
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}

/**
 * @param {string} className
 * @param {string[]} texts
 */
function labels(className, texts) {
  return element('div', className, ...texts.map((text) => element('span', '', text)));
}

/**
 * @param {'svg' | 'path'} tag
 * @param {Record<string, string>} attributes
 */
function svgElement(tag, attributes) {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}
