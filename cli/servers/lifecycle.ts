import type { Log } from '../../lib/telemetry/log.ts';
import { paceCollector } from './collector.ts';

/** ECS and Kubernetes both kill a process 30 s after SIGTERM. This leaves time to flush metrics. */
export const SHUTDOWN_GRACE_MS = 20_000;

export interface Closable {
  close(graceMs: number): unknown;
  /** Called once the settings have been reloaded. */
  reload?(): void;
}

/** What a server has started. It is closed in reverse order, on SIGTERM or SIGINT or when the start fails. */
export class Lifecycle {
  stopping = false;
  private hasReloaded = false;
  private readonly parts: Closable[] = [];
  private readonly log: Log;
  private readonly graceMs: number;

  constructor(log: Log, graceMs = SHUTDOWN_GRACE_MS) {
    this.log = log;
    this.graceMs = graceMs;
  }

  add<Part extends Closable>(part: Part): Part {
    this.parts.push(part);
    // It may have read the settings before a reload that came while it was starting.
    if (this.hasReloaded) part.reload?.();
    return part;
  }

  /**
   * Runs `start`, serves until a signal comes, and exits. A terminal and npm both pass Ctrl-C on, so further signals
   * are ignored. With `until`, all are.
   */
  async run(start: () => Promise<void>, until?: Promise<void>): Promise<never> {
    paceCollector();
    const signalled = new Promise<void>((resolve) => {
      for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, resolve);
    });
    try {
      const stopped = until ?? signalled;
      await Promise.race([start().then(() => stopped), stopped]);
    } finally {
      await this.close();
    }
    process.exit(0);
  }

  reload(): void {
    this.hasReloaded = true;
    for (const part of this.parts) part.reload?.();
  }

  async close(): Promise<void> {
    this.stopping = true;
    for (const part of this.parts.splice(0).reverse()) {
      try {
        await part.close(this.graceMs);
      } catch (error) {
        this.log.warn({ error }, 'Could not stop cleanly');
      }
    }
  }
}
