import type { IsolationLevel } from '../../core/src/internal';
import { InvalidOperationError } from '../../core/src/internal';
import { SQL_SERVER_LEVELS, sqlServer, useDatabase } from '../../dialects/src/internal';
import {
  abortedBy,
  type Command,
  type Connection,
  type ConnectionObserver,
  type Pool as SqlPool,
  type Query,
} from '../../sql/src/internal';
import { type Callback, lend, type Pool, type Request, type Tedious } from './private-api';

/** Our own requests, which the hooks let through. */
export const ownRequests = new WeakSet<Request>();

export const databaseOf = (pool: Pool): string | undefined =>
  (pool.config.options?.database as string | undefined) || pool.config.database;

export class MssqlConnection implements Connection<Tedious> {
  readonly native: Tedious;
  readonly defaultIsolationLevel: IsolationLevel;
  /** A running request reports the loss of the connection itself, with the driver's own error. */
  isBusy = false;
  readonly #pool: Pool;
  readonly #observer: ConnectionObserver;
  #database: string | undefined;
  #isolationLevel: IsolationLevel;

  constructor(tedious: Tedious, pool: Pool, observer: ConnectionObserver) {
    this.native = tedious;
    this.#pool = pool;
    this.#observer = observer;
    this.#isolationLevel = this.defaultIsolationLevel =
      SQL_SERVER_LEVELS[tedious.config.options.connectionIsolationLevel - 1]!;
    this.#database = databaseOf(pool);
    tedious.on('end', this.#onEnd).on('databaseChange', this.#onDatabaseChange);
  }

  readonly #onEnd = (): void => {
    if (!this.isBusy) this.#observer.onLost(new Error('the connection to SQL Server was lost'));
  };

  readonly #onDatabaseChange = (name: string): void => {
    if (this.#database !== undefined) this.#database = name;
  };

  /** The pool may name another database on this instance. */
  use(pool: SqlPool<Tedious>): Promise<void> | undefined {
    const database = databaseOf(pool.library as Pool);
    if (database === undefined || database.toLowerCase() === this.#database?.toLowerCase()) return undefined;
    return this.query(useDatabase(database)).then(
      () => {},
      (cause: unknown) => {
        const message = `The server cannot switch to the database "${database}" inside a transaction, so nothing was committed. Give each database its own transaction.`;
        const error = new InvalidOperationError('UNSUPPORTED', message, { cause });
        this.#observer.onLost(error);
        throw error;
      },
    );
  }

  /** Called after each statement, before the next can run. */
  afterStatement(error: (Error & { code?: string }) | undefined): void {
    this.isBusy = false;
    if (error) this.#observer.onError(error);
    // A statement that timed out may have finished all the same, and must not be committed.
    if (error?.code === 'ETIMEOUT') this.#observer.onLost(error);
    else if (!this.native.inTransaction || this.native.closed) this.#observer.onIdle(error);
  }

  readonly query: Query = async (text) => {
    const request = this.#pool.request();
    ownRequests.add(request);
    lend(request, this.#pool, this.native);
    request.stream = request.arrayRowMode = false;
    const { recordset = [] } = (await request.batch(text)) as { recordset?: object[] };
    return recordset.map((row) => Object.values(row).map((value) => (value === null ? null : String(value))));
  };

  /** A transaction manager request. Unlike SQL text, every server answers it with the transaction's new state. */
  #manage(request: (done: Callback) => void): Promise<void> {
    return new Promise((resolve, reject) => request((error) => (error ? reject(error) : resolve())));
  }

  async control(command: Command): Promise<void> {
    const [tedious, text] = [this.native, sqlServer.render(command).join('; ')];
    if (command.kind === 'begin') {
      const level = (this.#isolationLevel = command.modes.isolationLevel ?? this.defaultIsolationLevel);
      await this.#manage((done) => tedious.beginTransaction(done, '', SQL_SERVER_LEVELS.indexOf(level) + 1));
    }
    if (command.kind === 'commit') {
      const [row] = await this.query(text).catch((cause: unknown) => Promise.reject(abortedBy(cause)));
      if (row?.[0] !== '1')
        throw abortedBy(new Error('a procedure or dynamic SQL left its BEGIN and COMMIT unbalanced'));
      await this.#manage((done) => tedious.commitTransaction(done));
    } else if (command.kind === 'rollback') {
      if (tedious.inTransaction) await this.#manage((done) => tedious.rollbackTransaction(done));
    } else if (text) {
      await this.query(text);
    }
  }

  /** An attention travels on the connection itself, so it cannot reach a later statement. */
  async cancel(): Promise<void> {
    this.native.cancel();
  }

  destroy(): void {
    this.native.close();
  }

  detach(done: (reusable: boolean) => void): void {
    const [tedious, home, isolationLevel] = [this.native, databaseOf(this.#pool), this.defaultIsolationLevel];
    tedious.off('end', this.#onEnd).off('databaseChange', this.#onDatabaseChange);
    if (tedious.inTransaction || tedious.closed) return done(false);
    const restore = [
      ...(home !== undefined && home !== this.#database ? [useDatabase(home)] : []),
      ...(this.#isolationLevel === isolationLevel
        ? []
        : sqlServer.render({ kind: 'setModes', modes: { isolationLevel } })),
    ];
    if (restore.length === 0) return done(true);
    this.query(restore.join('; ')).then(
      () => done(true),
      () => done(false),
    );
  }
}
