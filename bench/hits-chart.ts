export interface Ratio {
  size: string;
  server: string;
  ratio: number;
}

const WIDTH = 720;
const BARS_AT = 250;
const ROW = 24;
const COLOURS = ['#8c959f', '#0969da', '#1a7f37'];

/** Horizontal bars, grouped by object size. */
export function drawRatios(ratios: readonly Ratio[]): string {
  const sizes = [...new Set(ratios.map(({ size }) => size))];
  const scale = (WIDTH - BARS_AT - 60) / Math.max(...ratios.map(({ ratio }) => ratio));
  const rows = ratios.map(({ size, server, ratio }, i) => {
    const group = sizes.indexOf(size);
    const place = i - ratios.findIndex((other) => other.size === size);
    const y = 48 + (i + group / 2) * ROW;
    const length = Math.round(ratio * scale);
    return [
      place === 0 ? `<text x="16" y="${y + 14}" font-weight="bold">${size}</text>` : '',
      `<text x="${BARS_AT - 8}" y="${y + 14}" text-anchor="end">${server}</text>`,
      `<rect x="${BARS_AT}" y="${y}" width="${length}" height="${ROW - 5}" fill="${COLOURS[place]}"/>`,
      `<text x="${BARS_AT + length + 6}" y="${y + 14}">${ratio.toFixed(2)}</text>`,
    ].join('');
  });
  const height = 52 + (ratios.length + sizes.length / 2) * ROW;
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<text x="16" y="26" font-size="15" font-weight="bold">Hits per second, as a share of nginx's</text>
${rows.join('\n')}
</svg>
`;
}
