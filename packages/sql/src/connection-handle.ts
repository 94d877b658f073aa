import {
  currentContext,
  InvalidOperationError,
  stateOf,
  type Transaction,
  TransactionAbortedError,
} from '../../core/src/internal';
import type { DataSource } from './data-source';
import type { Command, Effects, Modes, Statement } from './driver';
import { abort, unavailable } from './errors';
import type { Router } from './router';
import { type FrameKind, nextSequence, type Owner, SavepointFrame } from './savepoint-stack';
import type { Session, SessionResource } from './session';
import type { Caller } from './statement-queue';

export interface HandleOptions {
  /** It stands for the pool itself, whose statements may come from anyone. */
  readonly anonymous?: boolean;
}

interface NamedSavepoint {
  readonly frame: SavepointFrame;
  /** Absent for a BEGIN. */
  readonly name: string | undefined;
}

/** No data layer can spell it. */
const READ_ONLY = '\0';

/**
 * What a data layer takes for a connection of its own inside a transaction.
 * Its statements go to the transaction's one connection, and its own transactions become savepoints.
 */
export class ConnectionHandle<N> implements Caller<N> {
  readonly source: DataSource<N>;
  readonly session: Session<N>;
  readonly takenAt: number | undefined;
  releasedAt: number | undefined;
  outstanding = 0;
  protected readonly takenIn: Transaction;
  protected readonly savepoints: NamedSavepoint[] = [];
  readonly #router: Router;
  readonly #host: DataSource<N>;
  readonly #home: SessionResource<N>;
  #expectsRollback = false;

  constructor(
    router: Router,
    source: DataSource<N>,
    transaction: Transaction,
    { anonymous }: HandleOptions = {},
  ) {
    this.source = source;
    this.takenAt = anonymous ? undefined : nextSequence();
    this.takenIn = transaction;
    this.#router = router;
    this.#host = source.hostIn(transaction);
    this.#home = transaction.enlist(this.#host);
    this.session = this.#home.session;
  }

  /** Aborts the transaction that it was taken in, because the fate of a statement is unknown. False if it has none. */
  abort(cause: unknown): boolean {
    abort(stateOf(this.takenIn).root.transaction, cause);
    return true;
  }

  /** Throws if the statement cannot run here. */
  execute(statement: Statement<N>, effects?: Effects): void {
    this.send(statement, this.#ownerWith(this.#scopes(this.transactionOfCaller())), effects);
  }

  protected send(statement: Statement<N>, owner: Owner, effects: Effects | undefined): void {
    this.session.scheduler.execute(statement, owner, this, effects);
  }

  /** Everything is queued before the first await, so callers that do not wait keep their order. */
  async control(command: Command): Promise<void> {
    const transaction = this.transactionOfCaller();
    const scopes = this.#scopes(transaction);
    const expectedRollback = this.#expectsRollback;
    this.#expectsRollback = false;
    const begin = (): number => this.#lastIndexOf(undefined);
    switch (command.kind) {
      case 'begin':
        if (!command.nests && begin() >= 0) return;
        return this.#begin(transaction, scopes, command.modes);
      case 'setModes':
        return this.applyModes(scopes, command.modes);
      case 'savepoint':
        return void this.#open(command.name);
      case 'release':
        return this.#keep(scopes, this.#find(command.name));
      case 'rollbackTo': {
        const undoing = this.#undo(scopes, this.#find(command.name));
        this.#open(command.name);
        return undoing;
      }
      case 'commit':
        return this.#keep(scopes, Math.max(begin(), 0)).catch((error: unknown) => {
          this.#expectsRollback = true;
          throw error;
        });
      default:
        if (begin() >= 0) return this.#undo(scopes, this.#firstBegin());
        if (!expectedRollback)
          this.abort(new TransactionAbortedError('ROLLBACK was sent with no BEGIN of its own'));
    }
  }

  /** Called when the data layer gives its connection back. What it began and did not commit is undone. */
  release(): void {
    this.releasedAt ??= nextSequence();
    if (this.savepoints.length === 0 || !stateOf(this.takenIn).root.isOpen) return;
    const scopes = this.takenIn.status === 'Active' ? this.#home.ownerAt(this.takenIn) : [];
    // Savepoints made with no BEGIN are plain parts of the transaction.
    if (this.#firstBegin() >= 0) this.#undo(scopes, this.#firstBegin()).catch(() => {});
    this.#keep(scopes, 0).catch((error: unknown) => abort(this.session.transaction, error));
  }

  protected serves(transaction: Transaction): boolean {
    return stateOf(transaction).root === stateOf(this.takenIn).root;
  }

  protected transactionOfCaller(): Transaction {
    const context = currentContext();
    // With no context at all, as in a listener of an outside emitter, the handle speaks for itself.
    const transaction = context ? this.#router.transactionAt(context) : this.takenIn;
    const isActive = stateOf(this.takenIn).root.status === 'Active';
    if (!transaction || !this.serves(transaction) || this.releasedAt) {
      const why = this.releasedAt
        ? 'has been released'
        : `belongs to ${isActive ? 'another transaction' : 'a scope that has ended'}`;
      throw unavailable(`This connection ${why}. Take a connection in the scope that uses it.`);
    }
    if (context || isActive) return transaction;
    throw new InvalidOperationError(
      'SCOPE_ENDED',
      'This connection belongs to a scope that has ended. Take a new one.',
    );
  }

  #scopes(transaction: Transaction): Owner {
    return transaction.enlist(this.#host).ownerAt(transaction);
  }

  #ownerWith(scopes: Owner): Owner {
    const own = this.savepoints.at(-1)?.frame;
    return own ? [...scopes, own] : scopes;
  }

  #firstBegin(): number {
    return this.savepoints.findIndex((it) => it.name === undefined);
  }

  #lastIndexOf(name: string | undefined): number {
    let at = this.savepoints.length - 1;
    while (at >= 0 && this.savepoints[at]!.name !== name) at--;
    return at;
  }

  #find(name: string): number {
    const at = this.#lastIndexOf(name);
    if (at >= 0) return at;
    throw new InvalidOperationError('STATEMENT_REFUSED', `This connection has made no savepoint "${name}".`);
  }

  #open(name: string | undefined): SavepointFrame {
    const kind = this.takenAt === undefined ? 'unowned' : name === undefined ? 'transaction' : 'savepoint';
    const frame = this.createFrame(kind, this.savepoints.at(-1)?.frame);
    this.savepoints.push({ name, frame });
    return frame;
  }

  protected createFrame(kind: FrameKind, parent: SavepointFrame | undefined): SavepointFrame {
    return new SavepointFrame(kind, parent);
  }

  protected get joinsWithoutSavepoint(): boolean {
    return !this.source.usesSavepoints;
  }

  async #begin(transaction: Transaction, scopes: Owner, modes: Modes): Promise<void> {
    const around = this.#ownerWith(scopes);
    const frame = this.#open(undefined);
    if (this.joinsWithoutSavepoint)
      frame.abortJoined = (cause) =>
        abort(stateOf(transaction).isOpen ? transaction : stateOf(transaction).root.transaction, cause);
    this.session.scheduler.claim(this.#ownerWith(scopes));
    try {
      await this.applyModes(scopes, modes);
    } catch (error) {
      // The frame stays as undone, so that statements meant for it fail rather than run without it.
      await this.session.scheduler.undo([frame], around, this).catch(() => {});
      throw error;
    }
  }

  protected applyModes(scopes: Owner, modes: Modes): Promise<void> | undefined {
    // Only the end of a savepoint makes the transaction writable again.
    if (modes.readOnly && this.savepoints.at(-1)?.frame.abortJoined) this.#open(READ_ONLY);
    return this.session.applyModes(this, this.#ownerWith(scopes), modes);
  }

  #take(from: number): SavepointFrame[] {
    return this.savepoints.splice(from).map((it) => it.frame);
  }

  async #keep(scopes: Owner, from: number): Promise<void> {
    const frames = this.#take(from);
    if (frames.length > 0) await this.session.scheduler.keep(frames, this.#ownerWith(scopes), this);
  }

  #undo(scopes: Owner, from: number): Promise<void> {
    return this.session.scheduler.undo(this.#take(from), this.#ownerWith(scopes), this);
  }
}
