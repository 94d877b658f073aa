import {
  clearTimeout,
  nextTick,
  type Savepoint,
  setTimeout,
  stateOf,
  type Transaction,
  TransactionAbortedError,
} from '../../core/src/internal';
import type { Connection, Modes, Statement } from './connection';
import type { Database, Share } from './database';
import type { Lease } from './lease';
import { abort } from './outcome';
import { Level, SavepointStack } from './savepoint-stack';
import type { StarvationGuard } from './starvation';
import { StatementQueue } from './statement-queue';

/** A Nested scope's statements are known by their context, so its owner rarely waits for an outsider. */
const NESTED_PATIENCE_MS = 3000;
const INTERRUPT_LIMIT_MS = 3000;
const NO_LEVELS: readonly Level[] = [];

export type Connect<C extends Connection> = (transaction: Transaction) => Promise<C>;

/** One transaction's use of one database. */
export class Session<C extends Connection> implements Share<C> {
  readonly session = this;
  readonly autocommits = false;
  readonly transaction: Transaction;
  anonymousLease: Lease<C> | undefined;
  retryable = false;
  readonly #isSandbox: boolean;
  readonly #savepoints = new SavepointStack();
  readonly #queue = new StatementQueue<C>(this.#savepoints);
  #nested: WeakMap<Transaction, readonly Level[]> | undefined;
  #source: { readonly connect: Connect<C>; readonly starvation: StarvationGuard };
  #connection: C | undefined;
  #connecting = false;
  #ended: Error | undefined;
  #interruption: NodeJS.Timeout | undefined;

  constructor(database: Database<C>, transaction: Transaction, isSandbox = false) {
    this.#isSandbox = isSandbox;
    this.#source = database;
    this.transaction = transaction;
  }

  get busy(): boolean {
    return !this.#queue.isIdle;
  }

  /** Defined from the first statement until the transaction ends. */
  get connection(): C | undefined {
    return this.#connection;
  }

  levelsOf(transaction: Transaction): readonly Level[] {
    return this.#nested?.get(transaction) ?? NO_LEVELS;
  }

  execute(statement: Statement<C>, owners: readonly Level[], internal = false): void {
    if (this.#ended) return nextTick(() => statement.settle(this.#ended));
    const harmless = this.#isSandbox && statement.seemsToOnlyRead?.() === true;
    this.#queue.add({ statement, owners, internal, harmless });
    this.connect(this.#source.connect);
  }

  /** Queues a step of our own. With `asWork`, it counts as a statement of `owners`. */
  step(owners: readonly Level[], action: (connection: C) => unknown, asWork = false): Promise<void> {
    return new Promise((resolve, reject) => {
      const statement: Statement<C> = {
        run: (connection, done) =>
          void Promise.resolve(connection)
            .then(action)
            .then(() => done(), done),
        settle: (error) => (error ? reject(error) : resolve()),
      };
      this.execute(statement, owners, !asWork);
    });
  }

  /** Where several pools share a database, names the one to take the connection from, unless it is taken. */
  preferSource(connect: Connect<C>, starvation: StarvationGuard): void {
    if (!this.#connecting) this.#source = { connect, starvation };
  }

  takesFrom(connect: Connect<C>): boolean {
    return this.#source.connect === connect;
  }

  /** Starts to take the connection, unless that has begun already. */
  connect(connect: Connect<C>): boolean {
    if (this.#connecting) return false;
    this.#connecting = true;
    const { starvation } = this.#source;
    const giveBack = (connection: C): void => connection.release(false);
    starvation.watch(stateOf(this.transaction).enclosing, connect(this.transaction), giveBack).then(
      (connection) => {
        if (this.#ended) return giveBack(connection);
        starvation.hold(this.transaction);
        this.#queue.start((this.#connection = connection));
      },
      (error: Error) => {
        this.#queue.failWaiting(error);
        abort(this.transaction, error);
      },
    );
    return true;
  }

  savepoint(nested: Transaction, around = this.levelsOf(nested.parent!)): Savepoint {
    const level = new Level(NESTED_PATIENCE_MS, !nested.parent);
    const owners = [...around, level];
    (this.#nested ??= new WeakMap()).set(nested, owners);
    return {
      flush: () => {
        this.#queue.closeWhenStalled(level);
        return this.#connecting ? this.step(owners, (it) => this.#check(it, owners, level)) : undefined;
      },
      release: async () => (level.name ? this.releaseLevel(owners, level) : undefined),
      rollback: async (reason) => {
        if (!(await this.#queue.drop(reason, level))) throw new Error('its statement could not be cancelled');
        if (this.#connection) await this.rollbackLevel(owners, level);
      },
    };
  }

  /** Throws if the savepoint's work cannot be kept. */
  async #check(connection: C, owners: readonly Level[], level: Level): Promise<void> {
    this.#savepoints.check(connection, level);
    if (level.standsAlone && level === owners[0]) await connection.imitateCommit?.();
  }

  applyModes(owners: readonly Level[], modes: Modes): Promise<void> {
    // A sandbox runs its transactions one at a time, which is as much isolation as any can ask for.
    const asked = this.#isSandbox ? { readOnly: modes.readOnly } : modes;
    return this.step(owners, (connection) => connection.applyModes(asked), true);
  }

  releaseLevel(owners: readonly Level[], level: Level): Promise<void> {
    return this.step(owners, (connection) => this.#savepoints.release(connection, level));
  }

  /** Keeps the savepoint's work, or undoes it and rejects if one of its statements has doomed it. */
  commitLevel(owners: readonly Level[], level: Level): Promise<void> {
    return this.step(owners, async (connection) => {
      try {
        await this.#check(connection, owners, level);
      } catch (cause) {
        await this.#undo(connection, level);
        throw new TransactionAbortedError(
          'The work was rolled back, because one of its statements had failed.',
          { cause },
        );
      }
      await this.#savepoints.release(connection, level);
    });
  }

  rollbackLevel(owners: readonly Level[], level: Level): Promise<void> {
    return this.step(owners, (connection) => this.#undo(connection, level));
  }

  async #undo(connection: C, level: Level): Promise<void> {
    try {
      await this.#savepoints.rollback(connection, level);
    } catch (error) {
      abort(this.transaction, error);
      throw error;
    }
  }

  flush(): Promise<void> | undefined {
    if (this.#queue.isIdle) return void this.#checkFinished();
    return this.#queue.drain().then(
      () => this.#checkFinished(),
      (error: Error) => {
        throw this.#connection?.failure ?? error;
      },
    );
  }

  #checkFinished(): void {
    if (this.#connection?.failure) throw this.#connection.failure;
    if (!this.#savepoints.isEmpty)
      throw new Error('a BEGIN or SAVEPOINT inside it was never committed or rolled back');
  }

  async hasWritten(): Promise<boolean> {
    let written = false;
    if (this.#connection)
      await this.step(NO_LEVELS, async (connection) => (written = await connection.hasWritten()));
    return written;
  }

  async commit(): Promise<void> {
    if (this.#interruption && !this.#connection)
      throw new Error('its connection was closed after a timeout or signal');
    try {
      await this.#connection?.commit();
    } catch (error) {
      this.retryable = this.endedInConflict(error);
      this.#release(!(error instanceof TransactionAbortedError));
      throw error;
    }
    this.#release(false);
  }

  interrupt(): void {
    if (!this.#connection || this.#interruption) return;
    this.#interruption = setTimeout(() => this.#release(true), INTERRUPT_LIMIT_MS);
    this.#connection.cancel().catch(() => this.#release(true));
  }

  async rollback(reason: Error): Promise<void> {
    this.#ended = reason;
    this.retryable ||= this.endedInConflict(reason);
    let broken = !(await this.#queue.drop(reason));
    // Closing the connection rolls back too, so neither a failure nor silence here is the caller's problem.
    const giveUp = setTimeout(() => this.#release(true), INTERRUPT_LIMIT_MS);
    if (!broken) await this.#connection?.rollback().catch(() => (broken = true));
    clearTimeout(giveUp);
    this.#release(broken);
  }

  /** Looks through the wrappers that ORMs and our own errors put around the driver's. */
  endedInConflict(error: unknown): boolean {
    const connection = this.#connection;
    if (connection?.failure && connection.isConflict(connection.failure)) return true;
    for (const seen = new Set<unknown>(); error && !seen.has(error);) {
      seen.add(error);
      if (connection?.isConflict(error)) return true;
      const wrapper = error as { cause?: unknown; driverError?: unknown };
      error = wrapper.cause ?? wrapper.driverError;
    }
    return false;
  }

  #release(broken: boolean): void {
    clearTimeout(this.#interruption);
    const connection = this.#connection;
    this.#connection = undefined;
    this.#source.starvation.letGo(this.transaction);
    connection?.release(broken);
  }
}
