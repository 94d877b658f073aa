import {
  clearInterval,
  clearTimeout,
  InvalidOperationError,
  nextTick,
  setInterval,
  setTimeout,
} from '../../core/src/internal';
import type { Connection, Statement } from './connection';
import type { Level, SavepointStack } from './savepoint-stack';

const TICK_MS = 250;
const STALL_LIMIT_MS = 1000;
/** Most statements end by themselves sooner than a cancel request could connect. */
const CANCEL_DELAY_MS = 20;
const CANCEL_ATTEMPTS = 12;

export interface Job<C extends Connection> {
  readonly statement: Statement<C>;
  /** The savepoints that it belongs to, outermost first. */
  readonly owners: readonly Level[];
  /** Our own steps neither create savepoints nor count as work inside one. */
  readonly internal: boolean;
  /** Nothing is lost if another's savepoint takes it along in a rollback. */
  readonly harmless: boolean;
  /** Given to the caller in place of the result. */
  dropped?: Error;
}

/** Runs one transaction's statements one at a time, in order, and never lets them wait for good. */
export class StatementQueue<C extends Connection> {
  readonly #savepoints: SavepointStack;
  #connection: C | undefined;
  #waiting: Job<C>[] = [];
  #running: Job<C> | undefined;
  #leftOpen: Job<C> | undefined;
  #paused = 0;
  #watchdog: NodeJS.Timeout | undefined;
  #onDone: (() => void)[] = [];
  #draining = false;
  #lateFailure: Error | undefined;

  constructor(savepoints: SavepointStack) {
    this.#savepoints = savepoints;
  }

  get isIdle(): boolean {
    return !this.#running && this.#waiting.length === 0;
  }

  start(connection: C): void {
    this.#connection = connection;
    this.#next();
  }

  add(job: Job<C>): void {
    this.#waiting.push(job);
    this.#next();
  }

  /** Waits for every statement. Rejects if one fails, as its caller can no longer change the vote. */
  async drain(): Promise<void> {
    this.#draining = true;
    this.#watch();
    while (!this.isIdle) await this.#oneDone();
    if (this.#lateFailure) throw this.#lateFailure;
  }

  /** Closes the cursor that a savepoint's owner has left open, once it stalls. */
  closeWhenStalled(level: Level): void {
    if (this.#running?.owners.includes(level)) this.#leftOpen = this.#running;
  }

  /** Fails the statements of one savepoint, or all. Resolves to false if the running one would not stop. */
  async drop(reason: Error, level?: Level): Promise<boolean> {
    const matches = (job: Job<C>): boolean => !level || job.owners.includes(level);
    this.failWaiting(reason, matches);
    const job = this.#running;
    if (!job || !matches(job) || (level && job.internal)) return true;
    job.dropped = reason;
    job.statement.close?.(reason);
    this.#paused++;
    try {
      for (let attempt = 0; ; attempt++) {
        // The server ignores a cancel that overtakes its statement, so it is repeated.
        if (this.#running === job) await this.#oneDone(attempt === 0 ? CANCEL_DELAY_MS : TICK_MS);
        if (this.#running !== job) return true;
        if (attempt === CANCEL_ATTEMPTS) return false;
        await this.#connection!.cancel();
      }
    } catch {
      return false;
    } finally {
      this.#paused--;
      this.#next();
    }
  }

  failWaiting(reason: Error, matches: (job: Job<C>) => boolean = () => true): void {
    const failed = this.#waiting.filter(matches);
    this.#waiting = this.#waiting.filter((job) => !matches(job));
    if (this.#draining && failed.length > 0) this.#lateFailure ??= reason;
    // Later, so that a caller's callback cannot throw into the middle of a rollback.
    for (const job of failed) nextTick(() => job.statement.settle(reason));
    this.#changed();
  }

  #oneDone(timeout?: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = timeout === undefined ? undefined : setTimeout(resolve, timeout);
      this.#onDone.push(() => {
        clearTimeout(timer);
        resolve();
      });
    });
  }

  #changed(): void {
    if (this.#watchdog) clearInterval(this.#watchdog);
    this.#watchdog = undefined;
    if (this.#onDone.length > 0) for (const notify of this.#onDone.splice(0)) notify();
    this.#next();
  }

  #next(): void {
    const connection = this.#connection;
    if (connection && !this.#running && this.#paused === 0 && this.#waiting.length > 0) {
      const at = this.#waiting.findIndex((job) => !this.#savepoints.blocker(job.owners));
      if (at >= 0) this.#run(at === 0 ? this.#waiting.shift()! : this.#waiting.splice(at, 1)[0]!, connection);
    }
    this.#watch();
  }

  #run(job: Job<C>, connection: C): void {
    this.#running = job;
    const done = (error?: Error): void => {
      this.#running = undefined;
      if (this.#draining) this.#lateFailure ??= error;
      this.#changed();
      job.statement.settle(job.dropped ?? error);
    };
    const entering = job.internal ? undefined : this.#savepoints.enter(connection, job.owners, job.harmless);
    if (entering) entering.then(() => (job.dropped ? done() : job.statement.run(connection, done)), done);
    else job.statement.run(connection, done);
  }

  /** Breaks the two waits that may be circular: behind an open cursor, and behind another's savepoint. */
  #watch(): void {
    const mayBeStuck = this.#running
      ? this.#running.statement.stall && (this.#draining || this.#waiting.length > 0)
      : this.#connection && this.#waiting.length > 0;
    if (this.#watchdog || !mayBeStuck) return;
    let idleFor = 0;
    let progress = this.#running?.statement.stall?.();
    this.#watchdog = setInterval(() => {
      const job = this.#running;
      const now = job ? job.statement.stall?.() : 0;
      idleFor = now !== undefined && (!job || now === progress) ? idleFor + TICK_MS : 0;
      progress = now;
      if (idleFor > 0 && job) this.#unstall(job, idleFor);
      else if (idleFor > 0) this.#share(idleFor);
    }, TICK_MS);
  }

  #unstall(job: Job<C>, idleFor: number): void {
    if (this.#draining || job === this.#leftOpen) {
      job.statement.close?.(
        new InvalidOperationError('SCOPE_ENDED', 'The cursor or stream was still open when its scope ended.'),
      );
    } else if (idleFor >= STALL_LIMIT_MS) {
      const message =
        "The transaction's one connection is held by an open cursor or stream. Finish or close it first, or read in pages.";
      this.failWaiting(new InvalidOperationError('CONNECTION_BUSY', message), (waiting) => !waiting.internal);
    }
  }

  #share(idleFor: number): void {
    for (const { owners } of this.#waiting) {
      const blocker = this.#savepoints.blocker(owners);
      if (blocker && idleFor >= blocker.patience) {
        blocker.shared = true;
        return this.#changed();
      }
    }
  }
}
