import { formatCount } from '../format.ts';
import { isLive } from './terminal.ts';

const BAR_CELLS = 24;
const REDRAW_MS = 100;
/** A log gets a line now and then instead of a bar. */
const LOG_LINE_MS = 10_000;
const CLEAR_LINE = '\r\x1b[K';

/** A progress bar on standard error. It leaves nothing behind in a terminal. */
export class Progress {
  private readonly live = isLive(process.stderr);
  private shownAt = this.live ? -Infinity : performance.now();

  /** Without a total it only counts. */
  show(label: string, done: number, total?: number): void {
    if (performance.now() - this.shownAt < (this.live ? REDRAW_MS : LOG_LINE_MS)) return;
    this.shownAt = performance.now();
    const count = `${formatCount(done)}${total ? ` of ${formatCount(total)}` : ''}`;
    if (!this.live) return void process.stderr.write(`${label}: ${count}\n`);
    const bar = total ? `${'█'.repeat(Math.floor((BAR_CELLS * done) / total)).padEnd(BAR_CELLS, '░')} ` : '';
    // A line that wrapped could not be redrawn.
    process.stderr.write(
      CLEAR_LINE + `${label.padEnd(15)} ${bar}${count}`.slice(0, (process.stderr.columns || 80) - 1),
    );
  }

  clear(): void {
    if (this.live) process.stderr.write(CLEAR_LINE);
  }
}
