import { currentContext } from './context';
import { brand } from './copies';
import { Enlistment } from './enlistment';
import { describeError, InvalidOperationError, TransactionAbortedError } from './errors';
import {
  checkMember,
  checkObject,
  checkTransactionOptions,
  checkType,
  DependentCloneOption,
  type IsolationLevel,
  type TransactionOptions,
  type TransactionStatus,
} from './options';
import type { Resource, ResourceManager, VolatileParticipant } from './resource-manager';
import { TransactionState } from './transaction-state';

const PARTICIPANT_METHODS = ['prepare', 'commit', 'rollback', 'inDoubt', 'singlePhaseCommit'] as const;

export let stateOf: (transaction: Transaction) => TransactionState;
export let exposeState: (state: TransactionState) => Transaction;

/**
 * A transaction, as the code inside it sees it. Only its creator can commit it.
 * @example Transaction.current?.onCommit(() => sendReceipt(order));
 */
export class Transaction {
  readonly #state: TransactionState;

  static {
    stateOf = (transaction) => transaction.#state;
    exposeState = (state) => new Transaction(state);
    brand(this.prototype);
  }

  protected constructor(state: unknown) {
    if (!(state instanceof TransactionState))
      throw new TypeError('Use TransactionScope or CommittableTransaction to create a transaction.');
    this.#state = state;
  }

  /** The ambient transaction. Throws after `complete()`, and in work that has outlived its scope. */
  static get current(): Transaction | undefined {
    return currentContext()?.use();
  }

  /** Unique to the transaction; its clones and savepoints share it. */
  get id(): string {
    return this.#state.id;
  }

  /** The `name` option of the scope that created it. */
  get name(): string | undefined {
    return this.#state.name;
  }

  /** `Active` until the outcome is known. */
  get status(): TransactionStatus {
    return this.#state.status;
  }

  /** `undefined` stands for the database's own default. */
  get isolationLevel(): IsolationLevel | undefined {
    return this.#state.isolationLevel;
  }

  /** Whether it was created with `readOnly`. */
  get readOnly(): boolean {
    return this.#state.readOnly;
  }

  /** When it was created, which may be well before its first statement. */
  get createdAt(): Date {
    return new Date(this.#state.createdAt);
  }

  /** In a `Nested` scope, the transaction that this one is a savepoint of. */
  get parent(): Transaction | undefined {
    return this.#state.parent?.transaction;
  }

  /** Fires when the transaction aborts, with the error as its reason. */
  get signal(): AbortSignal {
    return this.#state.signal;
  }

  /** Aborts at once, and resolves when the work is undone. In a `Nested` scope, undoes only that scope. */
  rollback(cause?: unknown): Promise<void> {
    const why = cause === undefined ? 'rollback() was called' : describeError(cause);
    return this.#state.rollback(
      new TransactionAbortedError(`The transaction was aborted: ${why}.`, { cause }),
    );
  }

  /** A handle for background work, which opens `new TransactionScope(clone)` and then completes the clone. */
  dependentClone(option: DependentCloneOption): DependentTransaction {
    checkMember(option, 'option', DependentCloneOption);
    return new DependentTransaction(this.#state, option);
  }

  /** Gives the manager's share of this transaction, which is opened at the first call. */
  enlist<R extends Resource>(manager: ResourceManager<R>): R {
    checkType((manager as Partial<ResourceManager> | undefined)?.open, 'manager.open', 'function');
    return this.#state.enlist(manager);
  }

  /** Adds a participant that votes on the outcome and is told of it. */
  enlistVolatile(participant: VolatileParticipant): void {
    const fields: unknown = participant;
    checkObject(fields, 'participant');
    const present = PARTICIPANT_METHODS.filter((name) => fields[name] !== undefined);
    if (present.length === 0)
      throw new TypeError(`participant must have one of ${PARTICIPANT_METHODS.join(', ')}.`);
    for (const name of present) checkType(fields[name], `participant.${name}`, 'function');
    this.#state.addEnlistment(new Enlistment(participant, false));
  }

  /** Runs after a commit. Callbacks are awaited in order, with no ambient transaction. */
  onCommit(callback: () => unknown): void {
    this.#addCallback(callback, { commit: () => callback() });
  }

  /** Runs after a rollback. */
  onRollback(callback: () => unknown): void {
    this.#addCallback(callback, { rollback: () => callback() });
  }

  /** Runs after any outcome, one in doubt included. */
  onCompleted(callback: (status: TransactionStatus) => unknown): void {
    const call = (): unknown => callback(this.status);
    this.#addCallback(callback, { commit: call, rollback: call, inDoubt: call });
  }

  #addCallback(callback: unknown, participant: VolatileParticipant): void {
    checkType(callback, 'callback', 'function');
    this.#state.addEnlistment(new Enlistment(participant, true));
  }
}

/** What `dependentClone` gives. */
export class DependentTransaction extends Transaction {
  readonly #dependent = { label: 'a dependent clone' };
  #completed = false;

  constructor(state: unknown, option: DependentCloneOption) {
    super(state);
    stateOf(this).addDependent(this.#dependent, option === 'BlockCommitUntilComplete');
  }

  /** Lets the transaction commit. */
  complete(): void {
    if (this.#completed)
      throw new InvalidOperationError('SCOPE_COMPLETED', 'complete() has already been called on this clone.');
    this.#completed = true;
    stateOf(this).removeDependent(this.#dependent);
  }

  /** Aborts the transaction unless `complete()` was called. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#completed) return;
    await stateOf(this).abort(
      new TransactionAbortedError('The transaction was aborted: a dependent clone was not completed.'),
    );
  }
}

/**
 * A transaction that is committed by a call. It is ambient only inside `new TransactionScope(transaction)`.
 * @example
 * await using transaction = new CommittableTransaction();
 * { await using scope = new TransactionScope(transaction); await work(); scope.complete(); }
 * await transaction.commit();
 */
export class CommittableTransaction extends Transaction {
  #commit: Promise<void> | undefined;

  constructor(options: TransactionOptions = {}) {
    checkTransactionOptions(options);
    super(new TransactionState(options, exposeState));
  }

  /** Resolves once committed; otherwise rejects with the reason. */
  async commit(): Promise<void> {
    if (this.#commit)
      throw new InvalidOperationError('TRANSACTION_ENDED', 'commit() has already been called.');
    await (this.#commit = stateOf(this).commit());
  }

  /** Rolls back unless `commit()` was called. */
  async [Symbol.asyncDispose](): Promise<void> {
    // The commit's error is for its own caller.
    if (this.#commit) await this.#commit.catch(() => {});
    else
      await stateOf(this).abort(
        new TransactionAbortedError('The transaction was aborted: it was disposed without commit().'),
      );
  }
}
