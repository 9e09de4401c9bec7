import type { Question } from '../../../proto/generated/s3cache/v1/Question.ts';
import type { Questions } from '../../../proto/generated/s3cache/v1/Questions.ts';
import { Cancelled, type Signal, throwIfCancelled } from '../../async/cancellation.ts';
import type { Clock } from '../../async/clock.ts';
import type { Channel, ClientCall } from '../../grpc/channel.ts';
import type { Tally } from '../peer.ts';
import type { Epoch } from '../roster.ts';
import { Shares } from '../shares.ts';
import { addTally, emptyTally } from '../tally.ts';
import { Ledger, type Reader, type Usage } from '../usage.ts';
import type { ReadAnswer, ReadAnswers } from './block-message.ts';
import { EXCHANGE } from './contract.ts';
import { HeldGrants } from './held-grants.ts';

/** Silence is counted in timer ticks, not clock time, so that a freeze of this process is not blamed on the node. */
const TICK_MS = 100;
const SILENT_TICKS_UNTIL_DEAD = 7;
/** How long a live node may take over one question. Its own timeouts for the store normally fire first. */
const QUESTION_DEADLINE_MS = 120_000;
/** Read counts wait this long, in case they can share a message with a question. */
const TALLY_DELAY_MS = 10;

/** What a peer needs of a connection to its node. */
export type Connection = Pick<Channel, 'open' | 'call' | 'close'>;

/** What the streams of one process have heard from the nodes. */
export interface Heard {
  shares: Shares;
}

interface Pending {
  resolve(answer: ReadAnswer): void;
  reject(error: Error): void;
  lastTick: number;
  /** Polled on each tick, since adding a listener would slow down every hit. */
  signal: Signal | undefined;
}

/** One question took too long. The node is alive, and the stream goes on. */
export class Overdue extends Error {}

/** One stream on a connection of its own. It sends the questions of each event-loop turn as one message. */
export class Lane {
  ended = false;
  heard: Heard = { shares: Shares.NONE };
  onEpoch: (epoch: Epoch) => void = () => {};
  /** By the wall clock. */
  lastHeardAt: number;
  private heldGrants: HeldGrants | undefined;
  private readonly channel: Connection;
  private readonly clock: Clock;
  private readonly call: ClientCall<Questions>;
  private readonly pending = new Map<number, Pending>();
  private outbox: Question[] = [];
  private cancelled: number[] = [];
  private unsentTally: Required<Tally> | undefined;
  private unsentUsage: Ledger | undefined;
  private stopTallyTimer: (() => void) | undefined;
  private stopWatchdog: (() => void) | undefined;
  private hasTallied = false;
  private isFirstMessage = true;
  private nextId = 0;
  private readonly ticksPerQuestion: number;
  private ticks = 0;
  private silentTicks = 0;

  constructor(channel: Connection, token: string | undefined, clock: Clock, deadlineMs = QUESTION_DEADLINE_MS) {
    this.ticksPerQuestion = deadlineMs / TICK_MS;
    this.channel = channel;
    this.clock = clock;
    this.lastHeardAt = clock.date();
    this.call = this.channel.open(EXCHANGE, token, {
      receive: (message) => this.receive(message),
      ended: (error) => this.close(error ?? new Error('The node ended the stream')),
    });
  }

  get idle(): boolean {
    return this.pending.size === 0 && !this.unsentTally && !this.unsentUsage;
  }

  get grants(): HeldGrants {
    this.heldGrants ??= new HeldGrants(
      {
        renew: () => this.ask({ renew: {} }).then(({ termMs }) => termMs),
        report: (copyReads) => this.call.send({ copyReads }),
      },
      this.clock,
    );
    return this.heldGrants;
  }

  /** Resolves when the node knows of every read so far. */
  async reportAll(): Promise<void> {
    if (!this.hasTallied || this.ended) return;
    this.hasTallied = false;
    this.heldGrants?.report();
    this.flushAll();
    await this.ask({}).catch(() => {});
  }

  ask(question: Question, signal?: Signal): Promise<ReadAnswer> {
    return new Promise((resolve, reject) => {
      throwIfCancelled(signal);
      this.nextId = (this.nextId + 1) & 0x3fffffff;
      question.id = this.nextId;
      this.pending.set(question.id, { resolve, reject, lastTick: this.ticks + this.ticksPerQuestion, signal });
      if (this.outbox.push(question) === 1) this.clock.soon(() => this.flush());
      this.stopWatchdog ??= this.clock.after(TICK_MS, () => this.tick());
    });
  }

  tally(tally: Tally, reader?: Reader): void {
    this.hasTallied = true;
    this.unsentTally ??= emptyTally();
    addTally(this.unsentTally, tally);
    if (reader) {
      this.unsentUsage ??= new Ledger();
      this.unsentUsage.count(tally, reader, this.heard.shares.ruleFor(reader.name));
    }
    this.stopTallyTimer ??= this.clock.after(TALLY_DELAY_MS, () => {
      this.stopTallyTimer = undefined;
      this.flushAll();
    });
  }

  /** `flush`, with the usage too. That has names in it, which would cost too much to send with every question. */
  flushAll(sent?: () => void): void {
    const usage = this.unsentUsage?.usage;
    this.unsentUsage = undefined;
    this.flush(sent, usage);
  }

  /** Sends what is waiting, and calls back once it has been handed to the connection. */
  flush(sent?: () => void, usage?: Usage): void {
    const { outbox: questions, cancelled, unsentTally: tally } = this;
    if (this.ended || (questions.length === 0 && cancelled.length === 0 && !tally && !usage)) sent?.();
    else this.call.send({ questions, cancelled, tally, usage }, sent);
    this.outbox = [];
    this.cancelled = [];
    this.unsentTally = undefined;
  }

  close(error: Error): void {
    if (this.ended) return;
    this.ended = true;
    this.heldGrants?.close();
    this.stopWatchdog?.();
    this.stopTallyTimer?.();
    this.channel.close();
    for (const id of this.pending.keys()) this.settle(id)?.reject(error);
  }

  private settle(id: number): Pending | undefined {
    const pending = this.pending.get(id);
    this.pending.delete(id);
    return pending;
  }

  private receive({ answers, epoch, shares, recall }: ReadAnswers): void {
    if (recall) {
      this.heldGrants?.recall(recall);
      this.call.send({ recalled: recall.serial });
    }
    // A node that has rules names them in its first message.
    if (shares || this.isFirstMessage) this.heard.shares = this.heard.shares.with(shares?.rules ?? []);
    this.isFirstMessage = false;
    this.silentTicks = 0;
    this.lastHeardAt = this.clock.date();
    if (epoch) this.onEpoch(epoch);
    for (const answer of answers) this.settle(answer.id)?.resolve(answer);
  }

  /** A node that waits for the store still answers an empty batch at once. A dead or frozen one does not. */
  private tick(): void {
    this.ticks++;
    for (const [id, { lastTick, signal }] of this.pending) {
      if (!signal?.cancelled && this.ticks <= lastTick) continue;
      this.settle(id)?.reject(signal?.cancelled ? new Cancelled() : new Overdue('A request to the node timed out'));
      this.cancelled.push(id);
    }
    if (this.cancelled.length > 0) this.flush();
    this.stopWatchdog = this.pending.size > 0 ? this.clock.after(TICK_MS, () => this.tick()) : undefined;
    if (!this.stopWatchdog) return;
    if (++this.silentTicks > SILENT_TICKS_UNTIL_DEAD) this.close(new Error('The node stopped answering'));
    else if (this.silentTicks === 2) this.call.send({});
  }
}
