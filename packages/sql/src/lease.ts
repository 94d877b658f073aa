import {
  currentContext,
  InvalidOperationError,
  stateOf,
  type Transaction,
  TransactionAbortedError,
} from '../../core/src/internal';
import { transactionAt } from './ambient';
import { autocommit } from './autocommit';
import type { Connection, Control, Modes, Statement } from './connection';
import type { Database, Share } from './database';
import { Level } from './savepoint-stack';
import { abort } from './outcome';
import type { Session } from './session';

/** A statement from elsewhere may well come from inside the ORM's callback, which then waits for it. */
const PATIENCE_MS = 250;

interface Mark {
  readonly level: Level;
  /** Absent for a BEGIN. */
  readonly name: string | undefined;
}

/**
 * What a data layer takes for a connection of its own inside a transaction.
 * Its statements go to the transaction's one connection, and its own transactions become savepoints.
 */
export class Lease<C extends Connection> {
  readonly session: Session<C>;
  readonly #database: Database<C>;
  readonly #takenIn: Transaction;
  /** The share that it was taken in. */
  readonly #home: Share<C>;
  /** The share of its latest statement, which only in a sandbox can be another. */
  #share: Share<C>;
  /** Statements sent straight to a pool have no known owner, so no savepoint can claim them. */
  readonly #anonymous: boolean;
  readonly #marks: Mark[] = [];
  #expectsRollback = false;
  #closed = false;

  constructor(database: Database<C>, transaction: Transaction, anonymous = false) {
    this.#home = this.#share = transaction.enlist(database);
    this.session = this.#home.session;
    this.#database = database;
    this.#takenIn = transaction;
    this.#anonymous = anonymous;
  }

  /** The lease for statements that are sent straight to a pool. */
  static anonymous<C extends Connection>(database: Database<C>, transaction: Transaction): Lease<C> {
    const share = transaction.enlist(database);
    return (share.anonymousLease ??= new Lease(database, stateOf(transaction).root.transaction, true));
  }

  /** Aborts the transaction that it was taken in, because the fate of a statement is unknown. False if it has none. */
  abort(cause: unknown): boolean {
    if (!this.#home.autocommits) abort(stateOf(this.#takenIn).root.transaction, cause);
    return !this.#home.autocommits;
  }

  /** Throws if the statement cannot run here. */
  execute(statement: Statement<C>): void {
    const scopes = this.#scopeLevels();
    if (this.#autocommits) autocommit(this.session, statement, scopes);
    else this.session.execute(statement, this.#anonymous ? scopes : this.#withMarks(scopes));
  }

  /** Everything is queued before the first await, so callers that do not wait keep their order. */
  async control(control: Control): Promise<void> {
    const scopes = this.#scopeLevels();
    const expectedRollback = this.#expectsRollback;
    this.#expectsRollback = false;
    switch (control.kind) {
      case 'begin':
        if (!control.nests && this.#lastBegin() >= 0) return;
        return this.#open(scopes, undefined, control.modes);
      case 'set':
        return this.#autocommits
          ? undefined
          : this.session.applyModes(this.#withMarks(scopes), control.modes);
      case 'savepoint':
        return this.#open(scopes, control.name);
      case 'release':
        return this.#keep(scopes, this.#find(control.name));
      case 'rollbackTo':
        await Promise.all([this.#undo(scopes, this.#find(control.name)), this.#open(scopes, control.name)]);
        return;
      case 'commit':
        return this.#keep(scopes, Math.max(this.#lastBegin(), 0)).catch((error: unknown) => {
          this.#expectsRollback = true;
          throw error;
        });
      case 'rollback':
        if (this.#lastBegin() >= 0) return this.#undo(scopes, this.#firstBegin());
        if (expectedRollback) return;
        return void this.abort(new TransactionAbortedError('ROLLBACK was sent with no BEGIN of its own'));
    }
  }

  /** Called when the data layer gives its connection back. What it began and did not commit is undone. */
  close(): void {
    this.#closed = true;
    // Savepoints made with no BEGIN are plain parts of the transaction.
    const begin = this.#firstBegin();
    if (this.#marks.length === 0 || !stateOf(this.#takenIn).root.isOpen) return;
    const scopes = this.#takenIn.status === 'Active' ? this.#home.levelsOf(this.#takenIn) : [];
    if (begin >= 0) this.#undo(scopes, begin).catch(() => {});
    this.#keep(scopes, 0).catch((error: unknown) => abort(this.session.transaction, error));
  }

  get #autocommits(): boolean {
    return this.#share.autocommits && this.#marks.length === 0;
  }

  #firstBegin(): number {
    return this.#marks.findIndex((mark) => mark.name === undefined);
  }

  #lastBegin(): number {
    return this.#marks.map((mark) => mark.name).lastIndexOf(undefined);
  }

  #scopeLevels(): readonly Level[] {
    const context = currentContext();
    // With no context at all, as in a listener of an outside emitter, the handle speaks for itself.
    const transaction = context ? transactionAt(context) : this.#takenIn;
    const { root } = stateOf(this.#takenIn);
    const joinsAny = this.#home.autocommits && root.isOpen;
    if (!transaction || (stateOf(transaction).root !== root && !joinsAny) || this.#closed) {
      const why = this.#closed
        ? 'has been released'
        : root.status === 'Active'
          ? 'belongs to another transaction'
          : 'belongs to a scope that has ended';
      throw new InvalidOperationError(
        'CONNECTION_UNAVAILABLE',
        `This connection ${why}. Take a connection in the scope that uses it.`,
      );
    }
    if (!context && root.status !== 'Active') {
      throw new InvalidOperationError(
        'SCOPE_ENDED',
        'This connection belongs to a scope that has ended. Take a new one.',
      );
    }
    const share = transaction.enlist(this.#database);
    if (share !== this.#share && this.#marks.length > 0) {
      throw new InvalidOperationError(
        'CONNECTION_UNAVAILABLE',
        'This connection is in a transaction of its own, begun outside the scope. Take a connection in the scope that uses it.',
      );
    }
    this.#share = share;
    return share.levelsOf(transaction);
  }

  #withMarks(scopes: readonly Level[]): readonly Level[] {
    return this.#marks.length === 0 ? scopes : [...scopes, ...this.#marks.map((mark) => mark.level)];
  }

  #find(name: string): number {
    const at = this.#marks.map((mark) => mark.name).lastIndexOf(name);
    if (at < 0)
      throw new InvalidOperationError(
        'STATEMENT_REFUSED',
        `This connection has made no savepoint "${name}".`,
      );
    return at;
  }

  async #open(scopes: readonly Level[], name: string | undefined, modes: Modes = {}): Promise<void> {
    const mark = { name, level: new Level(this.#anonymous ? 0 : PATIENCE_MS, this.#autocommits) };
    this.#marks.push(mark);
    try {
      await this.session.applyModes(this.#withMarks(scopes), modes);
    } catch (error) {
      // The mark stays as undone, so that statements meant for it fail rather than run without it.
      await this.session.rollbackLevel(this.#withMarks(scopes), mark.level).catch(() => {});
      mark.level.undone = true;
      throw error;
    }
  }

  async #keep(scopes: readonly Level[], from: number): Promise<void> {
    const owners = this.#withMarks(scopes);
    const [first, ...later] = this.#marks.splice(from);
    if (!first) return;
    // Later savepoints are not judged apart: the first one's outcome covers them.
    const steps = later.reverse().map(({ level }) => this.session.releaseLevel(owners, level));
    await Promise.all([...steps, this.session.commitLevel(owners, first.level)]);
  }

  #undo(scopes: readonly Level[], from: number): Promise<void> {
    const owners = this.#withMarks(scopes);
    return this.session.rollbackLevel(owners, this.#marks.splice(from)[0]!.level);
  }
}
