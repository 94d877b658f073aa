import {
  clearTimeout,
  type IsolationLevel,
  InvalidOperationError,
  report,
  isDebugging,
  type Resource,
  type Savepoint,
  setCause,
  setImmediate,
  setTimeout,
  stateOf,
  type Transaction,
  TransactionAbortedError,
  TransactionInDoubtError,
} from '../../core/src/internal';
import type { ConnectionHandle } from './connection-handle';
import type { DataSource } from './data-source';
import { inDoubt, resolveDoubt } from './doubt';
import type { Branch, Command, Connection, ConnectionObserver, Dialect, Modes, Query } from './driver';
import { abort, abortedBy } from './errors';
import type { Opening } from './opening';
import { OrmTransaction } from './orm-transaction';
import { includes, innermost, type Owner, SavepointFrame } from './savepoint-stack';
import type { Ending } from './savepoints';
import { Scheduler } from './scheduler';
import type { Caller } from './statement-queue';
import { Trace } from './trace';

/** How long the server may stay silent after a timeout, or at the final rollback. */
const SILENCE_LIMIT_MS = 3000;
const NO_FRAMES: Owner = [];

const isTimeout = (reason: Error): boolean => (reason as { code?: string }).code === 'TRANSACTION_TIMEOUT';

/** A transaction's part in a database. */
export interface SessionResource<N> extends Resource {
  readonly session: Session<N>;
  readonly poolHandles: Map<DataSource<N>, ConnectionHandle<N>>;
}

/** Where the statements of a Nested scope stand: in its frame, and in the transactions of the ORMs around it. */
interface Position {
  readonly frame: SavepointFrame | undefined;
  readonly orms: readonly OrmTransaction[];
}

/** One transaction's use of one database: its connection, from the first statement to the outcome. */
export class Session<N> implements SessionResource<N>, ConnectionObserver {
  readonly session = this;
  readonly transaction: Transaction;
  readonly dialect: Dialect;
  readonly branch: Branch | undefined;
  readonly scheduler: Scheduler<N>;
  readonly trace: Trace | undefined;
  readonly poolHandles = new Map<DataSource<N>, ConnectionHandle<N>>();
  /** Where the connection comes from, once it has been asked for. */
  origin: DataSource<N> | undefined;
  /** Defined from the first statement until the transaction ends. */
  connection: Connection<N> | undefined;
  /** The connection has been left in a state that its next borrower must not find. */
  dirty = false;
  lost: Error | undefined;
  /** The runs of `onBegin`, by root transaction. */
  openings: WeakMap<Transaction, Opening> | undefined;
  /** How many serialization failures and deadlocks the server has reported. */
  conflicts = 0;
  #timedOut = false;
  #state: 'new' | 'begun' | 'ending' | 'prepared' = 'new';
  #positions: WeakMap<Transaction, Position> | undefined;
  #giveBack: ((native: N, discard: boolean) => void) | undefined;
  #defaultIsolation: IsolationLevel | undefined;
  #interruption: NodeJS.Timeout | undefined;
  #interruptedBy: Error | undefined;

  constructor(source: DataSource<N>, transaction: Transaction, branch?: Branch) {
    this.transaction = transaction;
    this.branch = branch;
    this.dialect = source.driver.dialect;
    this.trace = isDebugging ? new Trace(transaction, this.dialect.locks) : undefined;
    this.scheduler = this.createScheduler();
  }

  protected createScheduler(): Scheduler<N> {
    return new Scheduler(this);
  }

  get busy(): boolean {
    return this.scheduler.isBusy;
  }

  get retryable(): boolean {
    return this.conflicts > 0 && !this.#timedOut;
  }

  /** What has doomed the work so far, if anything has. */
  get failure(): Error | undefined {
    return this.scheduler.savepoints.failure ?? this.lost;
  }

  get progress(): number | undefined {
    return this.connection && this.scheduler.progress;
  }

  nextTurn(): Promise<void> | undefined {
    return this.busy ? this.scheduler.step(NO_FRAMES, undefined, async () => {}).catch(() => {}) : undefined;
  }

  /** Starts to take a connection from `source`, unless that has begun already. */
  connect(source: DataSource<N>): void {
    if (this.origin) return;
    this.origin = source;
    source.starvation.hold(this);
    const release = (connection: Connection<N>): void =>
      connection.detach((reusable) => source.checkIn(connection.native, !reusable));
    source.starvation.watch(stateOf(this.transaction).enclosing, source.connect(this), release).then(
      (connection) => (this.scheduler.ended ? release(connection) : this.#start(connection)),
      (error: Error) => {
        this.scheduler.queue.failWaiting(error);
        abort(this.transaction, error);
      },
    );
  }

  /** Uses a connection that the application holds. It is refused if the session has one already. */
  adopt(source: DataSource<N>, native: N, giveBack: (native: N, discard: boolean) => void): boolean {
    if (this.origin) return false;
    this.origin = source;
    this.#giveBack = giveBack;
    source.starvation.hold(this);
    this.#start(source.driver.attach(native, source.pool, this));
    return true;
  }

  get isAdopted(): boolean {
    return this.#giveBack !== undefined;
  }

  protected get keepsReceipt(): boolean {
    return this.origin!.resolvesDoubt;
  }

  #start(connection: Connection<N>): void {
    this.connection = connection;
    if (this.branch) connection.join!(this.branch);
    if (this.keepsReceipt) connection.keepReceipt?.(this.transaction.readOnly);
    this.scheduler.queue.advance();
  }

  /** The BEGIN, for the first statement to carry. */
  takeBegin(): Command | undefined {
    if (this.#state !== 'new') return undefined;
    this.#state = 'begun';
    const { isolationLevel, readOnly } = this.transaction;
    return { kind: 'begin', modes: { isolationLevel, readOnly } };
  }

  onError(error: Error): void {
    if (this.dialect.classify(error) === 'conflict') this.conflicts++;
    setCause(error, this.scheduler.savepoints.failure);
    if (this.dialect.errorAbortsTransaction && this.#state === 'begun')
      this.scheduler.savepoints.fail(error, this.scheduler.queue.running[0]?.owner ?? NO_FRAMES);
  }

  onIdle(cause?: Error): void {
    if (this.#state === 'begun') this.onLost(cause ?? new Error('a statement ended it on the server'));
  }

  onUnfinished(error: Error): void {
    (innermost(this.scheduler.queue.running[0]?.owner ?? NO_FRAMES) ?? this.scheduler).failure ??= error;
  }

  onLost(error: Error): void {
    if (this.lost) return;
    this.lost = error;
    this.connection?.destroy();
    if (error instanceof TransactionInDoubtError) {
      // At once, or the scope's own vote would pass it off as a rollback.
      if (!this.connection) report(error);
      return void stateOf(this.transaction).abort(error);
    }
    // Later, so that the running statement's caller is given the driver's own error first.
    setImmediate(abort, this.transaction, error);
  }

  /** The frames that a statement issued in `transaction` is in, leaving out those of the handle `except`. */
  ownerAt(transaction: Transaction, except?: object): Owner {
    const position = this.#positions?.get(transaction);
    if (!position) return NO_FRAMES;
    const owner = position.frame ? [position.frame] : [];
    for (const orm of position.orms) {
      const frame = orm.connection !== except && orm.connection!.frameFor(orm);
      if (frame) owner.push(frame);
    }
    return owner;
  }

  savepoint(nested: Transaction, given?: SavepointFrame): Savepoint {
    const positions = (this.#positions ??= new WeakMap<Transaction, Position>());
    const { frame: parent, orms } = (nested.parent && positions.get(nested.parent)) ?? {
      frame: undefined,
      orms: [],
    };
    const orm = OrmTransaction.of(nested);
    if (orm?.connection!.session === this) {
      positions.set(nested, {
        frame: parent,
        orms: [...orms.filter((it) => it.connection !== orm.connection), orm],
      });
      // The ORM has made this savepoint, and will end it.
      const rollback = async (reason: Error): Promise<void> => {
        orm.frame!.failure ??= reason;
        // Aborted from inside: its callback cannot end while a statement waits behind a scope that is left to it.
        if (!orm.isOpen) return;
        this.scheduler.queue.failWaiting(
          reason,
          (it) => Boolean(it.caller) && includes(it.owner, orm.frame!),
        );
        if (orm.frame!.sent) orm.frame!.abortJoined?.(reason);
      };
      return { release: async () => {}, rollback };
    }

    if (this.branch && !orm) {
      throw new InvalidOperationError(
        'UNSUPPORTED',
        'A Nested scope cannot use a pool that runs as an XA branch, which has no savepoints. Use Required or RequiresNew.',
      );
    }
    const { savepoints } = this.scheduler;
    const frame = this.joinIfBranch(given ?? new SavepointFrame('scope', parent));
    const ending = (): Ending<N> => ({
      frames: [frame],
      around: nested.parent ? this.ownerAt(nested.parent) : NO_FRAMES,
    });
    positions.set(nested, { frame, orms });
    return {
      flush: () => savepoints.close(ending()),
      release: async () => savepoints.release([frame]),
      rollback: async (reason) => {
        if (!(await this.#drop(reason, frame))) throw new Error('its statement could not be cancelled');
        if (!this.scheduler.ended)
          await savepoints.undo(ending(), isTimeout(reason) ? SILENCE_LIMIT_MS : undefined);
      },
    };
  }

  /** In a branch, a frame is undone only with the whole transaction. */
  joinIfBranch(frame: SavepointFrame): SavepointFrame {
    if (this.branch) frame.abortJoined = (cause) => abort(this.transaction, cause);
    return frame;
  }

  /** Applies what a data layer's own BEGIN asked for, inside its frame. Rejects what cannot be honoured. */
  async applyModes(
    caller: Caller<N>,
    owner: Owner,
    { isolationLevel, readOnly }: Modes,
    open?: () => Opening | undefined,
  ): Promise<void> {
    const { dialect, transaction } = this;
    const check = (actual: IsolationLevel): void => {
      if (dialect.satisfies(actual, isolationLevel!)) return;
      throw new InvalidOperationError(
        'OPTION_MISMATCH',
        `The data layer asks for isolation level ${isolationLevel}, but the ambient transaction has ${actual}. Set isolationLevel on the outermost scope.`,
      );
    };
    const known = transaction.isolationLevel ?? this.#defaultIsolation;
    const mustAsk = isolationLevel && !known && !dialect.satisfies('ReadUncommitted', isolationLevel);
    if (isolationLevel && known) check(known);
    if (readOnly === false && transaction.readOnly) {
      throw new InvalidOperationError(
        'OPTION_MISMATCH',
        'The statement asks for READ WRITE, but the ambient transaction is read-only.',
      );
    }
    if (!mustAsk && !readOnly) return;
    const apply = async (connection: Connection<N>): Promise<void> => {
      if (mustAsk)
        check(
          (this.#defaultIsolation ??=
            connection.defaultIsolationLevel ?? (await dialect.readIsolationLevel!(connection.query))),
        );
      if (readOnly) await connection.control({ kind: 'setModes', modes: { readOnly } });
    };
    await this.scheduler.step(owner, caller, apply, open?.());
  }

  flush(): Promise<void> | undefined {
    const draining = this.scheduler.drain();
    return draining ? draining.then(() => this.#catchUp()) : this.#catchUp();
  }

  #catchUp(): Promise<void> | undefined {
    const ask = this.connection?.catchUp?.();
    return ask && this.scheduler.step(NO_FRAMES, undefined, async () => void (await ask()));
  }

  async hasWritten(): Promise<boolean> {
    if (this.#state === 'new') return false;
    const { hasWritten } = this.dialect;
    return hasWritten
      ? this.scheduler.step(NO_FRAMES, undefined, ({ query }) => hasWritten(query))
      : this.scheduler.mayHaveWritten;
  }

  /** For two-phase commit: runs SQL of the library's own, with the settings of `source` if that is given. */
  query(text: string, values?: unknown[], source?: DataSource<N>): ReturnType<Query> {
    return this.scheduler.step(NO_FRAMES, source && { source, outstanding: 0 }, ({ query }) =>
      query(text, values),
    );
  }

  /** Hands the transaction to the server. From then on `commit` and `rollback` only give the connection back. */
  async prepare(name: string, after: string): Promise<void> {
    this.#state = 'ending';
    this.trace?.command({ kind: 'prepare', name, after });
    await this.connection!.control({ kind: 'prepare', name, after });
    this.#state = 'prepared';
  }

  async commit(): Promise<void> {
    if (this.#interruption && !this.connection)
      throw new Error('its connection was closed after a timeout or signal');
    try {
      if (this.lost) throw abortedBy(this.lost);
      if (this.#state === 'begun') await this.#commit(this.connection!);
    } catch (error) {
      if (this.dialect.classify((error as Error).cause ?? {}) === 'conflict') this.conflicts++;
      this.scheduler.leftovers.listeners.clear();
      this.#release(!(error instanceof TransactionAbortedError));
      await this.branch?.abandon();
      throw error;
    }
    this.#release(false);
  }

  async #commit(connection: Connection<N>): Promise<void> {
    const { dialect } = this;
    const origin = this.origin!;
    const isAlive = (): Promise<boolean> => connection.query('SELECT 1').then(Boolean, () => false);
    this.#state = 'ending';
    this.trace?.command({ kind: 'commit' });
    let cause: unknown;
    try {
      await connection.control({ kind: 'commit' });
      // A cancel ends the wait for a standby, and the server's warning of that can be switched off.
      if (!this.#interruption || !(await dialect.outcomes?.hasStandbys(connection.query).catch(() => true)))
        return;
      cause = new Error('its COMMIT was interrupted, and may not have reached a standby');
    } catch (error) {
      if (error instanceof TransactionAbortedError) throw error;
      if (error instanceof TransactionInDoubtError) throw inDoubt(origin, connection.receipt, error);
      const kind = dialect.classify(error);
      if (kind === 'ended') this.#release(true);
      // A server that answers with an error and then goes down may have committed.
      if (kind === 'ended' || (kind !== 'unknown' && (await isAlive()))) {
        // The server knows only that it was cancelled, and not why.
        const reason = kind === 'rejected' ? this.#interruptedBy : undefined;
        setCause(reason, error);
        throw reason ?? abortedBy(error);
      }
      cause = error;
    }
    // Closed first, so that the server ends a transaction whose COMMIT never came.
    this.#release(true);
    if (!connection.hasDoneNothing) await resolveDoubt(origin, connection.receipt, cause);
  }

  interrupt(reason?: Error): void {
    if (!this.connection || this.#interruption) return;
    this.#interruptedBy = reason;
    this.#interruption = setTimeout(() => this.#release(true), SILENCE_LIMIT_MS);
    // Cancelled, a COMMIT PREPARED would stop waiting for its standby and pass for done.
    if (this.#state !== 'prepared') this.connection.cancel().catch(() => this.#release(true));
  }

  #drop(reason: Error, frame?: SavepointFrame): Promise<boolean> {
    return this.scheduler.queue.drop(reason, frame, () => this.connection!.cancel());
  }

  async rollback(reason: Error): Promise<void> {
    this.scheduler.ended = reason;
    this.scheduler.leftovers.wasInterrupted = true;
    this.scheduler.leftovers.listeners.clear();
    this.#timedOut = isTimeout(reason);
    let broken = !(await this.#drop(reason)) || this.lost !== undefined;
    const isOpen = this.#state === 'begun' || this.#state === 'ending';
    this.#state = 'ending';
    this.trace?.rollback(reason);
    if (isOpen) this.trace?.command({ kind: 'rollback' });
    // Closing the connection rolls back too, so neither a failure nor silence here is the caller's problem.
    const giveUp = setTimeout(() => this.#release(true), SILENCE_LIMIT_MS);
    if (isOpen && !broken) await this.connection?.control({ kind: 'rollback' }).catch(() => (broken = true));
    clearTimeout(giveUp);
    this.#release(broken);
    await this.branch?.abandon();
    if (this.lost instanceof TransactionInDoubtError) throw this.lost;
  }

  #release(broken: boolean): void {
    clearTimeout(this.#interruption);
    const { connection, origin } = this;
    origin?.starvation.letGo(this);
    if (!connection) return;
    this.connection = undefined;
    broken ||= this.lost !== undefined;
    if (broken) connection.destroy();
    const { leftovers, settings } = this.scheduler;
    // A client that was taken before the scope is still its owner's, who can tidy up.
    const isHeard = !broken && !this.isAdopted && leftovers.listeners.size > 0;
    const listeners = isHeard ? [...leftovers.listeners].filter((it) => !it.releasedAt) : [];
    const isUntidy =
      leftovers.hasStrandedLock || listeners.length > 0 || (!this.isAdopted && settings?.hasUnfinishedChange);
    const giveBack = (): void =>
      connection.detach((reusable) => {
        const discard = Boolean(broken || this.dirty || isUntidy || !reusable);
        if (this.#giveBack) this.#giveBack(connection.native, discard);
        else origin!.checkIn(connection.native, discard);
      });
    // Notifications start only now, so the connection stays out of its pool for as long as they are wanted.
    if (listeners.length === 0) giveBack();
    else
      void Promise.all(
        listeners.map(
          (it) => new Promise<void>((resolve) => (it as ConnectionHandle<N>).onRelease.push(resolve)),
        ),
      ).then(giveBack);
  }
}
