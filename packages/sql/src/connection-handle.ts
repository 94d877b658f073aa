import {
  type Context,
  currentContext,
  InvalidOperationError,
  stateOf,
  type Transaction,
  TransactionAbortedError,
} from '../../core/src/internal';
import type { DataSource } from './data-source';
import type { Command, Effects, Modes, Statement } from './driver';
import { abort, unavailable } from './errors';
import { Opening } from './opening';
import { type OrmConnection, OrmTransaction } from './orm-transaction';
import { Reservation } from './reservation';
import type { Router } from './router';
import {
  type FrameKind,
  includes,
  markHarm,
  nextSequence,
  type Owner,
  SavepointFrame,
  UNDOES_OTHERS,
} from './savepoint-stack';
import type { Ending } from './savepoints';
import type { Session } from './session';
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

/** An ORM's transaction is known by the very context that it is begun and ended in. */
const ormContextOr = (context: Context | undefined): Context | undefined =>
  context instanceof Reservation && context.outer instanceof OrmTransaction ? context.outer : context;

/** No data layer can spell it. */
const READ_ONLY = '\0';

/**
 * What a data layer takes for a connection of its own inside a transaction.
 * Its statements go to the transaction's one connection, and its own transactions become savepoints.
 */
export class ConnectionHandle<N> implements Caller<N>, OrmConnection {
  readonly source: DataSource<N>;
  readonly session: Session<N>;
  readonly takenAt: number | undefined;
  releasedAt: number | undefined;
  isDiscarded = false;
  outstanding = 0;
  readonly onRelease: (() => void)[] = [];
  protected readonly takenIn: Transaction;
  protected readonly savepoints: NamedSavepoint[] = [];
  readonly #router: Router;
  readonly #host: DataSource<N>;
  /** The ORM transactions that have begun on it, outermost first. */
  #orms: OrmTransaction[] = [];
  #expectsRollback = false;
  /** What its outermost BEGIN was called. A rollback may name that. */
  #name: string | undefined;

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
    this.session = transaction.enlist(this.#host).session;
  }

  /** Aborts the transaction that it was taken in, because the fate of a statement is unknown. False if it has none. */
  abort(cause: unknown): boolean {
    abort(stateOf(this.takenIn).root.transaction, cause);
    return true;
  }

  get hasBegun(): boolean {
    return this.#firstBegin() >= 0;
  }

  /** Whether its next statement would be refused because of an earlier one. */
  get isFailed(): boolean {
    return Boolean(this.savepoints.at(-1)?.frame.failure ?? this.session.scheduler.savepoints.failure);
  }

  /** Throws if the statement cannot run here. */
  execute(statement: Statement<N>, effects?: Effects): void {
    const transaction = this.transactionOf(currentContext());
    const scopes = this.#scopes(transaction);
    const begun = scopes.length > 0 && this.savepoints[this.#firstBegin()]?.frame;
    // Sent in the callback of an ORM's later transaction, it runs there, but is still the work of this one.
    if (begun && !this.session.dialect.locks.onlyReads(statement.text ?? ''))
      markHarm(
        scopes.filter((it) => it.kind !== 'scope'),
        begun.sequence,
        UNDOES_OTHERS,
      );
    const owner = this.#ownerWith(scopes);
    if (!this.#mayOpen(transaction)) return this.send(statement, owner, effects);
    const { scheduler } = this.session;
    const own = Opening.current(this.session);
    if (own) {
      const around = this.#ownerWith(own.owner);
      // It goes ahead of the savepoints that have been begun, and have not reached the server.
      scheduler.savepoints.stack.overtake(around);
      return scheduler.execute(statement, around, this, effects);
    }
    scheduler.execute(
      statement,
      owner,
      this,
      effects,
      Opening.before(this.source, this.session, transaction),
    );
  }

  #mayOpen(transaction: Transaction): boolean {
    return Boolean(this.source.onBegin ?? this.session.openings) && this.isInScope(transaction);
  }

  protected send(statement: Statement<N>, owner: Owner, effects: Effects | undefined): void {
    this.session.scheduler.execute(statement, owner, this, effects);
  }

  /** Everything is queued before the first await, so callers that do not wait keep their order. */
  async control(command: Command): Promise<void> {
    if (command.kind === 'rollbackTo' && command.name === this.#name && this.#lastIndexOf(command.name) < 0)
      command = { kind: 'rollback' };
    // It is done already, and a refusal would hide the error that the data layer is about to throw.
    if (command.kind === 'rollback' && this.hasBegun && this.session.scheduler.ended)
      return void this.savepoints.splice(0);
    const issuedIn = ormContextOr(currentContext());
    let context = issuedIn;
    // An ORM must be able to end its transaction although that has been aborted from inside.
    while (context instanceof OrmTransaction && (context.connection ?? this) === this)
      context = context.outer;
    const transaction = this.transactionOf(context);
    const scopes = this.#scopes(transaction);
    const expectedRollback = this.#expectsRollback;
    this.#expectsRollback = false;
    const begin = (): number => this.#lastIndexOf(undefined);
    switch (command.kind) {
      case 'begin':
        if (!command.nests && begin() >= 0) return;
        if (!this.hasBegun) this.#name = command.name;
        return this.#begin(transaction, scopes, command.modes, issuedIn);
      case 'setModes':
        return this.applyModes(transaction, scopes, command.modes);
      case 'savepoint':
        return void this.#open(command.name, issuedIn);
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
  release(discard = false): void {
    this.isDiscarded ||= discard;
    this.session.dirty ||= discard;
    this.releasedAt ??= nextSequence();
    while (this.onRelease.length > 0) this.onRelease.shift()!();
    if (this.session.scheduler.leftovers.holdsLocks) this.session.scheduler.wake();
    if (this.savepoints.length === 0 || !stateOf(this.takenIn).root.isOpen) return;
    const scopes = this.takenIn.status === 'Active' ? this.session.ownerAt(this.takenIn, this) : [];
    // Savepoints made with no BEGIN are plain parts of the transaction.
    if (this.hasBegun) this.#undo(scopes, this.#firstBegin()).catch(() => {});
    this.#keep(scopes, 0).catch((error: unknown) => abort(this.session.transaction, error));
  }

  frameFor(transaction: OrmTransaction): SavepointFrame | undefined {
    // One that an ORM has nested in it has work of its own.
    const inner = this.#orms.find((it) => it.isOpen && it.frame!.sequence > transaction.frame!.sequence);
    return inner ? inner.frame!.parent : this.savepoints.at(-1)?.frame;
  }

  protected isInScope(_transaction: Transaction): boolean {
    return true;
  }

  protected serves(transaction: Transaction): boolean {
    return stateOf(transaction).root === stateOf(this.takenIn).root;
  }

  protected transactionOf(context: Context | undefined): Transaction {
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
    stateOf(transaction).startTimeout();
    return transaction.enlist(this.#host).session.ownerAt(transaction, this);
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

  #open(name: string | undefined, context?: Context): SavepointFrame {
    const kind = this.takenAt === undefined ? 'unowned' : name === undefined ? 'transaction' : 'savepoint';
    const frame = this.session.joinIfBranch(this.createFrame(kind, this.savepoints.at(-1)?.frame));
    if (context instanceof OrmTransaction && context.takes(frame)) {
      frame.knowsItsWork = true;
      context.begin(this, frame).enlist(this.#host);
      this.#orms = [...this.#orms.filter((it) => it.isOpen), context];
    }
    this.savepoints.push({ name, frame });
    return frame;
  }

  protected createFrame(kind: FrameKind, parent: SavepointFrame | undefined): SavepointFrame {
    return new SavepointFrame(kind, parent);
  }

  protected get joinsWithoutSavepoint(): boolean {
    return !this.source.usesSavepoints;
  }

  async #begin(
    transaction: Transaction,
    scopes: Owner,
    modes: Modes,
    context: Context | undefined,
  ): Promise<void> {
    const around = this.#ownerWith(scopes);
    const frame = this.#open(undefined, context);
    if (this.joinsWithoutSavepoint)
      frame.abortJoined ??= (cause) => {
        // A savepoint that is being rolled back takes this work with it.
        const { place } = frame;
        if (transaction.status === 'Aborted' && place && scopes.every((it) => includes(place.owner, it)))
          return;
        abort(stateOf(transaction).isOpen ? transaction : stateOf(transaction).root.transaction, cause);
      };
    this.session.scheduler.claim(this.#ownerWith(scopes));
    try {
      await this.applyModes(transaction, scopes, modes);
    } catch (error) {
      // The frame stays as undone, so that statements meant for it fail rather than run without it.
      await this.#undoFrames({ frames: [frame], around, caller: this }).catch(() => {});
      throw error;
    }
  }

  protected applyModes(transaction: Transaction, scopes: Owner, modes: Modes): Promise<void> | undefined {
    if (!modes.isolationLevel && modes.readOnly === undefined) return undefined;
    // Only the end of a savepoint makes the transaction writable again.
    if (modes.readOnly && this.savepoints.at(-1)?.frame.abortJoined) this.#open(READ_ONLY);
    const open = (): Opening | undefined =>
      this.#mayOpen(transaction) && !Opening.current(this.session)
        ? Opening.before(this.source, this.session, transaction)
        : undefined;
    return this.session.applyModes(this, this.#ownerWith(scopes), modes, open);
  }

  #take(scopes: Owner, from: number): Ending<N> {
    const frames = this.savepoints.splice(from).map((it) => it.frame);
    return { frames, around: this.#ownerWith(scopes), caller: this };
  }

  /** Closes the ORM transactions that end with the frames, innermost first. */
  #closeOrms({ frames }: Ending<N>): NonNullable<ReturnType<OrmTransaction['close']>>[] {
    const closed = [];
    for (let i = this.#orms.length - 1; i >= 0; i--) {
      const ending = this.#orms[i]!.frame!.sequence >= frames[0]!.sequence && this.#orms[i]!.close();
      if (ending) closed.push(ending);
    }
    return closed;
  }

  async #keep(scopes: Owner, from: number): Promise<void> {
    const ending = this.#take(scopes, from);
    if (ending.frames.length === 0) return;
    const orms = this.#closeOrms(ending);
    const confirm = async (): Promise<void> => {
      for (const it of orms) await it.commit();
    };
    try {
      await this.session.scheduler.savepoints.keep(ending, orms.length > 0 ? confirm : undefined);
    } catch (error) {
      await orms.at(-1)?.abort(error);
      throw error;
    }
  }

  #undo(scopes: Owner, from: number): Promise<void> {
    return this.#undoFrames(this.#take(scopes, from));
  }

  async #undoFrames(ending: Ending<N>): Promise<void> {
    const outermost = this.#closeOrms(ending).at(-1);
    await Promise.all([this.session.scheduler.savepoints.undo(ending), outermost?.abort()]);
  }
}
