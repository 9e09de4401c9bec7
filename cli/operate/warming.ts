import { BLOCKS_PER_STRIPE, SMALL_OBJECT_BYTES } from '../../lib/blocks/layout.ts';
import type { WarmReport } from '../../lib/fleet/operations.ts';
import { objectName, type Params } from '../../lib/s3/target.ts';
import { bypassReason } from '../../lib/telemetry/exchange.ts';
import { explainBypass } from '../health/bypasses.ts';
import { type Answer, explain, Unanswered } from './client.ts';
import { fetchReport } from './inspect.ts';
import type { Progress } from './progress.ts';
import { explainLoss, fetchTotals } from './room.ts';
import type { Listed, SdkClient } from './sdk-client.ts';

export interface Warmed extends Listed {
  /** Why it is not in the cache, or not all of it. */
  problem?: string;
  inRangesOnly?: boolean;
}

interface Job extends Warmed {
  /** Known once the head of a large object is cached. */
  stripes?: number;
  /** Why the last read of it went to the store, if one did. */
  bypass?: string | undefined;
}

type Step = [job: Job, work: () => Promise<void>];

/** After so many requests in a row without an answer, the endpoint is taken to be gone. */
const MAX_UNANSWERED = 16;

/** Loads heads, then stripes, and at the very end asks what has stayed, since later objects can push out earlier ones. */
export class Warming {
  private unanswered = 0;

  constructor(
    private readonly cache: SdkClient,
    private readonly concurrency: number,
    private readonly progress: Progress,
  ) {}

  async run(jobs: Job[]): Promise<Warmed[]> {
    const forEach = (work: (job: Job) => Promise<void>): Step[] => jobs.map((job) => [job, () => work(job)]);
    const before = await fetchTotals(this.cache);
    await this.perform('Loading objects', forEach(this.loadHead.bind(this)).values(), jobs.length);
    const stripes = jobs.reduce((sum, job) => sum + (job.stripes ?? 0), 0);
    await this.perform('Loading stripes', this.stripeLoads(jobs), stripes);
    const bytes = jobs.reduce((sum, { size }) => sum + size, 0);
    const loss = explainLoss(bytes, before, await fetchTotals(this.cache));
    await this.perform('Checking', forEach((job) => this.verify(job, loss)).values(), jobs.length);
    return jobs;
  }

  /** A small object comes along with its head. Both reads ask for checksums, or an SDK's read would fetch it again. */
  private async loadHead(job: Job): Promise<void> {
    if (job.size <= SMALL_OBJECT_BYTES) return noteBypass(job, await this.cache.get(job));
    noteBypass(job, await this.cache.head(job));
    const report = await fetchReport(this.cache, job);
    if (!report.cached) return;
    job.size = report.size;
    job.stripes = Math.ceil(report.blocks / BLOCKS_PER_STRIPE);
  }

  private *stripeLoads(jobs: readonly Job[]): Generator<Step> {
    for (const job of jobs)
      for (let stripe = 0; stripe < (job.stripes ?? 0); stripe++)
        yield [job, (): Promise<void> => this.loadStripe(job, stripe)];
  }

  private async loadStripe(job: Job, stripe: number): Promise<void> {
    const params: Params = [
      ['name', objectName(job)],
      ['stripe', String(stripe)],
    ];
    job.bypass = (await this.cache.operate<WarmReport>('POST', 'warm', params, 'bypass')).bypass ?? job.bypass;
  }

  /** A block counts as cached whether it is in memory or on disk. */
  private async verify(job: Job, loss: string): Promise<void> {
    const report = await fetchReport(this.cache, job);
    const bypass = report.bypass ?? job.bypass;
    const why = bypass ? explainBypass(bypass) : loss;
    if (!report.cached) job.problem = why;
    else if (report.cachedBlocks < report.blocks)
      job.problem = `${report.cachedBlocks} of ${report.blocks} blocks stayed: ${why}`;
    else job.inRangesOnly = report.size > report.maxResponseBytes;
  }

  /** The workers share one iterator. A step that fails costs only its own object. */
  private async perform(label: string, steps: IterableIterator<Step>, total: number): Promise<void> {
    let done = 0;
    const worker = async (): Promise<void> => {
      for (const [job, work] of steps) {
        try {
          if (job.problem === undefined) {
            await work();
            this.unanswered = 0;
          }
        } catch (error) {
          if (error instanceof Unanswered && ++this.unanswered >= MAX_UNANSWERED) throw error;
          job.problem = explain(error);
        }
        this.progress.show(label, ++done, total);
      }
    };
    await Promise.all(Array.from({ length: this.concurrency }, worker));
  }
}

function noteBypass(job: Job, answer: Answer): void {
  const reason = bypassReason(answer);
  // A dry run fills the cache all the same.
  if (reason && reason !== 'dry-run') job.bypass = reason;
}
