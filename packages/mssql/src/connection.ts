import {
  InvalidOperationError,
  type IsolationLevel,
  setImmediate,
  type Transaction,
} from '../../core/src/internal';
import {
  abort,
  abortedBy,
  type Connection,
  inDoubt,
  isolationMismatch,
  type Modes,
  outside,
} from '../../sql/src/internal';
import { type Callback, lend, type Pool, type Request, type Tedious } from './driver';
import { ISOLATION_SQL, LEVELS } from './transaction-control';

const CONFLICTS = new Set<unknown>([1205, 3960]);
/** From this severity up, the server closes the connection. */
const FATAL_SEVERITY = 20;

interface DriverError extends Error {
  code?: string;
  number?: number;
  class?: number;
}

/** Our own requests, which the hooks let through. */
export const ownRequests = new WeakSet<Request>();

const use = (database: string): string => `USE [${database.replaceAll(']', ']]')}]`;
const setIsolation = (level: IsolationLevel): string =>
  `SET TRANSACTION ISOLATION LEVEL ${ISOLATION_SQL[level]}`;
export const databaseOf = (pool: Pool): string | undefined =>
  (pool.config.options?.database as string | undefined) || pool.config.database;

/** A tedious connection, for as long as one transaction holds it. */
export class MssqlConnection implements Connection {
  readonly tedious: Tedious;
  failure: Error | undefined;
  written = false;
  readonly #pool: Pool;
  readonly #transaction: Transaction;
  readonly #usualLevel: IsolationLevel;
  #database: string | undefined;
  #begun = false;
  #busy = false;

  constructor(tedious: Tedious, pool: Pool, transaction: Transaction) {
    this.tedious = tedious;
    this.#pool = pool;
    this.#transaction = transaction;
    this.#usualLevel = LEVELS[tedious.config.options.connectionIsolationLevel - 1]!;
    this.#database = databaseOf(pool);
    tedious.on('end', this.#onEnd).on('databaseChange', this.#onDatabaseChange);
  }

  readonly #onEnd = (): void => {
    // A running request reports it with the driver's own error.
    if (!this.#busy) this.#lose(new Error('the connection to SQL Server was lost'));
  };

  readonly #onDatabaseChange = (name: string): void => {
    if (this.#database !== undefined) this.#database = name;
  };

  #lose(error: Error): void {
    this.failure ??= error;
    setImmediate(abort, this.#transaction, error);
  }

  /** Readies the connection for a statement of `pool`, which may name another database on this instance. */
  async enter(pool: Pool): Promise<void> {
    await this.#begin();
    const database = databaseOf(pool);
    if (database !== undefined && database.toLowerCase() !== this.#database?.toLowerCase()) {
      await this.#batch(use(database)).catch((cause: unknown) => {
        const message = `The server cannot switch to the database "${database}" inside a transaction, so nothing was committed. Give each database its own transaction.`;
        const error = new InvalidOperationError('UNSUPPORTED', message, { cause });
        this.#lose(error);
        throw error;
      });
    }
    this.#busy = true;
  }

  /** Called after each statement, before the next can run. */
  leave(error: DriverError | undefined): void {
    this.#busy = false;
    // A statement that timed out may have finished all the same, and must not be committed.
    if (this.tedious.inTransaction && !this.tedious.closed && error?.code !== 'ETIMEOUT') return;
    this.#lose(error ?? new Error('a statement ended it on the server'));
  }

  async #begin(): Promise<void> {
    if (this.failure) throw abortedBy(this.failure);
    if (this.#begun) return;
    this.#begun = true;
    const level = this.#transaction.isolationLevel ?? this.#usualLevel;
    await this.#orLose(
      this.#manage((done) => this.tedious.beginTransaction(done, '', LEVELS.indexOf(level) + 1)),
    );
    // Begun twice, so that a stray COMMIT in a procedure or in dynamic SQL only lowers the count.
    await this.#step('BEGIN TRANSACTION');
  }

  /** A transaction manager request. Unlike SQL text, every server answers it with the transaction's new state. */
  #manage(request: (done: Callback) => void): Promise<void> {
    return new Promise((resolve, reject) => request((error) => (error ? reject(error) : resolve())));
  }

  #batch(text: string): Promise<unknown> {
    const request = this.#pool.request();
    request.stream = request.arrayRowMode = false;
    ownRequests.add(request);
    lend(request, this.#pool, this.tedious);
    return request.batch(text);
  }

  #step(text: string): Promise<void> {
    return this.#orLose(this.#batch(text));
  }

  async #orLose(step: Promise<unknown>): Promise<void> {
    await step.catch((error: Error) => {
      this.#lose(error);
      throw error;
    });
  }

  /** Runs a statement of the library's own in the transaction, in the database of `pool`. */
  async execute(text: string, pool: Pool): Promise<void> {
    await this.enter(pool);
    await this.#step(text).finally(() => this.leave(undefined));
  }

  async createSavepoint(name: string): Promise<void> {
    await this.#begin();
    await this.#step(`SAVE TRANSACTION ${name}`);
  }

  /** SQL Server keeps its savepoints until the transaction ends. */
  async releaseSavepoint(): Promise<void> {}

  async rollbackSavepoint(name: string): Promise<void> {
    if (this.failure) throw this.failure;
    await this.#step(`ROLLBACK TRANSACTION ${name}`);
  }

  async applyModes({ isolationLevel }: Modes): Promise<void> {
    const actual = this.#transaction.isolationLevel ?? this.#usualLevel;
    if (!isolationLevel || isolationLevel === actual || actual === 'Serializable') return;
    throw isolationMismatch(isolationLevel, actual);
  }

  async hasWritten(): Promise<boolean> {
    return this.written;
  }

  async commit(): Promise<void> {
    if (this.failure) throw abortedBy(this.failure);
    if (!this.#begun) return;
    const { recordset } = (await this.#batch(
      'IF @@TRANCOUNT = 2 COMMIT TRANSACTION; SELECT @@TRANCOUNT AS depth',
    )) as { recordset: { depth: number }[] };
    if (Number(recordset[0]?.depth) !== 1)
      throw new Error('a procedure or dynamic SQL left its BEGIN and COMMIT unbalanced');
    try {
      await this.#manage((done) => this.tedious.commitTransaction(done));
    } catch (cause) {
      const { code, class: severity } = cause as DriverError;
      throw code === 'EREQUEST' && severity! < FATAL_SEVERITY ? abortedBy(cause as Error) : inDoubt(cause);
    }
  }

  async rollback(): Promise<void> {
    if (this.tedious.inTransaction) await this.#manage((done) => this.tedious.rollbackTransaction(done));
  }

  /** An attention travels on the connection itself, so it cannot reach a later statement. */
  async cancel(): Promise<void> {
    this.tedious.cancel();
  }

  isConflict(error: unknown): boolean {
    return CONFLICTS.has((error as DriverError).number);
  }

  release(broken: boolean): void {
    const { tedious } = this;
    tedious.off('end', this.#onEnd).off('databaseChange', this.#onDatabaseChange);
    const giveBack = (): unknown => outside(() => this.#pool.release(tedious));
    const discard = (): void => {
      tedious.close();
      giveBack();
    };
    if (broken || tedious.inTransaction || tedious.closed) return discard();

    const home = databaseOf(this.#pool);
    const restore = [
      ...(home !== undefined && home !== this.#database ? [use(home)] : []),
      ...((this.#transaction.isolationLevel ?? this.#usualLevel) === this.#usualLevel
        ? []
        : [setIsolation(this.#usualLevel)]),
    ];
    if (restore.length === 0) giveBack();
    else this.#batch(restore.join('; ')).then(giveBack, discard);
  }
}
