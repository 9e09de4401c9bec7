import { formatBytes, formatCount, formatPercent } from '../format.ts';
import type { SweepPoint } from './sweep.ts';

const WIDTH = 860;
const HEIGHT = 480;
const PLOT = { left: 130, right: 820, top: 84, bottom: 380 };
/** Labels closer than this would touch. */
const LABEL_WIDTH = 64;
const SERIES = [
  { name: 'LRU', field: 'lruHitRatio', colour: '#c2570c', dashes: '6 4' },
  { name: 's3-cache', field: 'hitRatio', colour: '#1d5fc4', dashes: 'none' },
] as const;

const compact = new Intl.NumberFormat('en-US', { notation: 'compact', maximumSignificantDigits: 3 });

/** Hit ratio against cache size on a logarithmic axis, with the figures under it. The points are in order of size. */
export function drawSweep(points: SweepPoint[], requests: number): string {
  const logs = points.map(({ cacheBytes }) => Math.log(cacheBytes));
  const [low, high] = [Math.min(...logs), Math.max(...logs)];
  const x = ({ cacheBytes }: SweepPoint): number =>
    between(PLOT.left + 30, PLOT.right - 10, high > low ? (Math.log(cacheBytes) - low) / (high - low) : 0.5);
  const highest = Math.max(0.1, ...points.flatMap((point) => SERIES.map(({ field }) => point[field])));
  const tenths = Math.ceil(highest * 10);
  const y = (ratio: number): number => between(PLOT.bottom, PLOT.top, (ratio * 10) / tenths);

  const parts = [
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    label(24, 34, 'Hit ratio by cache size', 'font-size="19" font-weight="bold"'),
    label(24, 56, `${formatCount(requests)} reads, starting from an empty cache`, 'fill="#555"'),
  ];
  for (let tenth = 0; tenth <= tenths; tenth++) {
    const ratio = tenth / 10;
    parts.push(`<path d="M${PLOT.left} ${y(ratio)}H${PLOT.right}" stroke="${ratio === 0 ? '#555' : '#e2e2e2'}"/>`);
    parts.push(label(PLOT.left - 10, y(ratio) + 4, `${tenth * 10}%`, 'text-anchor="end"'));
  }
  SERIES.forEach(({ name, field, colour, dashes }, index) => {
    const stroke = `fill="none" stroke="${colour}" stroke-width="2.5" stroke-dasharray="${dashes}"`;
    const legend = PLOT.right - 64 - index * 120;
    parts.push(`<path d="M${legend} 46h28" ${stroke}/>`, label(legend + 36, 50, name));
    parts.push(`<polyline points="${points.map((point) => `${x(point)},${y(point[field])}`).join(' ')}" ${stroke}/>`);
    for (const point of points)
      parts.push(`<circle cx="${x(point)}" cy="${y(point[field])}" r="3.5" fill="${colour}"/>`);
  });

  const column = (at: number, cells: string[], anchor: string): string[] =>
    cells.map((cell, row) => label(at, PLOT.bottom + 22 + row * 20, cell, `text-anchor="${anchor}"`));
  parts.push(...column(PLOT.left - 10, ['Cache size', 's3-cache', 'LRU', 'S3 GETs saved'], 'end'));
  let freeFrom = 0;
  for (const point of points) {
    if (x(point) < freeFrom) continue;
    freeFrom = x(point) + LABEL_WIDTH;
    const { cacheBytes, hitRatio, lruHitRatio, s3RequestsSaved } = point;
    const cells = [
      formatBytes(cacheBytes),
      formatPercent(hitRatio),
      formatPercent(lruHitRatio),
      compact.format(s3RequestsSaved),
    ];
    parts.push(...column(x(point), cells, 'middle'));
  }

  const frame = `width="${WIDTH}" height="${HEIGHT}" viewBox="0 0 ${WIDTH} ${HEIGHT}"`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" ${frame} role="img" font-family="sans-serif" font-size="13" fill="#222">`,
    '<title>Hit ratio by cache size, for s3-cache and LRU</title>',
    ...parts,
    '</svg>\n',
  ].join('\n');
}

function label(x: number, y: number, text: string, attributes = ''): string {
  return `<text x="${x}" y="${y}" ${attributes}>${text}</text>`;
}

function between(from: number, to: number, part: number): number {
  return Math.round((from + (to - from) * part) * 10) / 10;
}
