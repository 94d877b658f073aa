import { AsyncResource } from 'node:async_hooks';
import { clearTimeout, nextTick, setTimeout } from '../../core/src/internal';
import type { DataSource } from './data-source';
import type { Effects, Statement } from './driver';
import { includes, type Owner, type SavepointFrame } from './savepoint-stack';

/** Most statements end by themselves sooner than a cancel request could connect. */
const FIRST_CANCEL_MS = 20;
const NEXT_CANCEL_MS = 250;
const CANCEL_ATTEMPTS = 12;

/** The logical connection that a statement came through. */
export interface Caller<N> {
  readonly source: DataSource<N>;
  /** When it was taken from its pool, and given back. Statements sent straight to a pool have neither. */
  readonly takenAt?: number | undefined;
  readonly releasedAt?: number | undefined;
  /** It was given back to be closed, so what it left on its connection goes too. */
  readonly isDiscarded?: boolean;
  outstanding: number;
}

export const isOut = <N>(caller: Caller<N>): boolean =>
  caller.takenAt !== undefined && caller.releasedAt === undefined;

export interface Job<N> {
  readonly statement: Statement<N>;
  readonly owner: Owner;
  readonly sequence: number;
  /** Absent for a step of the session's own, which waits for no savepoint and is no work inside one. */
  readonly caller: Caller<N> | undefined;
  effects?: Effects | undefined;
  /** Nothing that its caller issued before it is unfinished. */
  readonly isFirst?: boolean;
  /** As what it has been let into savepoints that are not its own. */
  admittedAs?: 'read' | 'write';
  hasAskedToPass?: boolean;
  waitedMs?: number;
  /** Why it has been kept out of them, which holds until an owner does something more, or ends. */
  refusal?: { readonly conflict: string; readonly asOf: number };
  /** Given to the caller in place of the result. */
  dropped?: Error;
  /** The caller's async context, kept if it has to wait, for the sake of tracers. */
  context?: AsyncResource;
  next?: Job<N> | undefined;
}

export interface Dispatcher<N> {
  /** If the job has to wait for a savepoint, the group that it waits in. A group is let go as one. */
  groupOf(job: Job<N>): object | undefined;
  parked(job: Job<N>): void;
  opensSavepoint(job: Job<N>): boolean;
  /** Whether the job can be sent now, behind `last` if that is still running. */
  canStart(job: Job<N>, last: Job<N> | undefined): boolean;
  start(job: Job<N>, done: (error?: Error) => void): void;
  /** Called for each job, whether it ran or not, before its caller is answered. */
  finish(job: Job<N>, error: Error | undefined): void;
  /** Called whenever the queue has done all that it can. */
  rest(): void;
}

/** Gives one connection to one transaction's statements, in order, and sets aside those that must wait. */
export class StatementQueue<N> {
  readonly running: Job<N>[] = [];
  /** Apart from the line, so that an owner's statements do not have to pass them each time. */
  readonly parked = new Map<object, Job<N>[]>();
  readonly #dispatcher: Dispatcher<N>;
  #first: Job<N> | undefined;
  #last: Job<N> | undefined;
  #mayUnpark = false;
  #paused = 0;
  #onDone: (() => void)[] = [];

  constructor(dispatcher: Dispatcher<N>) {
    this.#dispatcher = dispatcher;
  }

  get next(): Job<N> | undefined {
    return this.#first;
  }

  add(job: Job<N>): void {
    if (this.#first) this.#last!.next = job;
    else this.#first = job;
    this.#last = job;
    this.advance();
    if (job.caller && this.running.at(-1) !== job)
      job.context = new AsyncResource('TransactionScopeStatement');
  }

  addFirst(jobs: readonly Job<N>[]): void {
    for (const job of [...jobs].reverse()) {
      if (!(job.next = this.#first)) this.#last = job;
      this.#first = job;
    }
  }

  /** Call when a savepoint has ended. */
  unpark(): void {
    this.#mayUnpark = true;
    this.advance();
  }

  advance(): void {
    while (this.#paused === 0) {
      if (this.#mayUnpark && this.running.length === 0 && (!this.#first || this.#first.caller))
        this.#unparkOne();
      const job = this.#first;
      if (!job || !this.#dispatcher.canStart(job, this.running.at(-1))) break;
      this.#first = job.next;
      job.next = undefined;
      const group = this.#dispatcher.groupOf(job);
      if (group) this.#dispatcher.parked(job);
      if (!group) this.#start(job);
      else if (!this.parked.get(group)?.push(job)) this.parked.set(group, [job]);
    }
    this.#dispatcher.rest();
  }

  #unparkOne(): void {
    for (const [group, jobs] of this.parked) {
      if (this.#dispatcher.groupOf(jobs[0]!)) continue;
      this.parked.delete(group);
      // A group that opens a savepoint keeps the others waiting, so there is no need to look at them.
      this.#mayUnpark = group === jobs[0] || !this.#dispatcher.opensSavepoint(jobs[0]!);
      return this.addFirst(jobs);
    }
    this.#mayUnpark = false;
  }

  #start(job: Job<N>): void {
    this.running.push(job);
    const done = (error?: Error): void => {
      if (this.running.at(-1) === job) this.running.pop();
      else this.running.splice(this.running.indexOf(job), 1);
      this.#dispatcher.finish(job, error);
      if (this.#onDone.length > 0) for (const notify of this.#onDone.splice(0)) notify();
      this.advance();
      job.statement.settle(job.dropped ?? error);
    };
    if (job.context) job.context.runInAsyncScope(this.#dispatcher.start, this.#dispatcher, job, done);
    else this.#dispatcher.start(job, done);
  }

  /** Takes the jobs that match out of the line and out of their groups. */
  take(matches: (job: Job<N>) => boolean): Job<N>[] {
    const [taken, line]: [Job<N>[], Job<N>[]] = [[], []];
    for (const [group, jobs] of this.parked) {
      const left = jobs.filter((job) => !(matches(job) && taken.push(job)));
      if (left.length > 0) this.parked.set(group, left);
      else this.parked.delete(group);
    }
    for (let job = this.#first; job; job = job.next) (matches(job) ? taken : line).push(job);
    this.#first = undefined;
    this.addFirst(line);
    return taken;
  }

  failWaiting(reason: Error, matches: (job: Job<N>) => boolean = () => true): void {
    for (const job of this.take(matches)) {
      this.#dispatcher.finish(job, reason);
      // Later, so that a caller's callback cannot throw into the middle of a rollback.
      nextTick(() => job.statement.settle(reason));
    }
    this.unpark();
  }

  /** Fails the statements of one frame, or all. Resolves to false if a running one would not stop. */
  async drop(
    reason: Error,
    frame: SavepointFrame | undefined,
    cancel: () => Promise<void>,
  ): Promise<boolean> {
    const matches = (job: Job<N>): boolean =>
      !frame || (job.caller !== undefined && includes(job.owner, frame));
    this.#paused++;
    try {
      this.failWaiting(reason, matches);
      for (const job of this.running.filter(matches)) {
        job.dropped = reason;
        job.statement.close?.(reason);
      }
      for (let attempt = 0; this.running.some(matches); attempt++) {
        if (await this.#oneDone(attempt === 0 ? FIRST_CANCEL_MS : NEXT_CANCEL_MS)) attempt--;
        else if (attempt === CANCEL_ATTEMPTS) return false;
        // The server ignores a cancel that overtakes its statement, so it is repeated.
        else await cancel();
      }
      return true;
    } catch {
      return false;
    } finally {
      this.#paused--;
      this.advance();
    }
  }

  #oneDone(timeout: number): Promise<boolean> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, timeout, false);
      this.#onDone.push(() => {
        clearTimeout(timer);
        resolve(true);
      });
    });
  }
}
