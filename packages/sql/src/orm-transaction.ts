import {
  Context,
  createSlot,
  currentContext,
  exposeState,
  runInContext,
  stateOf,
  type Transaction,
  TransactionAbortedError,
  TransactionState,
} from '../../core/src/internal';
import type { SavepointFrame } from './savepoint-stack';

/** The handle that an ORM's transaction runs on. */
export interface OrmConnection {
  readonly session: object;
  /** The innermost of its frames that work in `transaction` is inside of. */
  frameFor(transaction: OrmTransaction): SavepointFrame | undefined;
}

const bySavepoint = createSlot<OrmTransaction>();

/**
 * The async context of an ORM's own transaction. From the first BEGIN or SAVEPOINT that is sent in it until that
 * ends, it acts as a Nested scope. Before and after, it is the context around it.
 */
export class OrmTransaction extends Context {
  readonly outer: Context;
  connection: OrmConnection | undefined;
  frame: SavepointFrame | undefined;
  #state: TransactionState | undefined;
  readonly #isTopLevel: boolean;

  private constructor(outer: Context, isTopLevel: boolean) {
    super(outer.transaction, outer);
    this.outer = outer;
    this.#isTopLevel = isTopLevel;
  }

  /** Runs the ORM's code that begins a transaction. With `isTopLevel`, a SAVEPOINT does not count as that. */
  static around<T>(begin: (transaction?: OrmTransaction) => T, isTopLevel = false): T {
    const outer = currentContext();
    if (!outer?.transaction) return begin();
    const context = new OrmTransaction(outer, isTopLevel);
    return runInContext(context, () => begin(context));
  }

  static of = (savepoint: Transaction): OrmTransaction | undefined => bySavepoint.get(savepoint);

  override get label(): string {
    return this.outer.label;
  }

  get isOpen(): boolean {
    return this.#state !== undefined;
  }

  override use(): Transaction | undefined {
    const around = this.outer.use();
    return this.#state?.transaction ?? around;
  }

  /** Runs a callback or a hook of the transaction inside it, unless its caller has opened a scope that says otherwise. */
  enter<T>(action: () => T): T {
    const here = currentContext()?.transaction;
    if (!here || stateOf(here) !== this.#state?.parent) return action();
    return runInContext(this, () => {
      const result = action() as Partial<PromiseLike<unknown>> | undefined;
      // A query builder runs when its `then` is called.
      return (typeof result?.then === 'function' ? Promise.resolve(result) : result) as T;
    });
  }

  takes(frame: SavepointFrame): boolean {
    return !this.frame && (frame.kind === 'transaction' || (frame.kind === 'savepoint' && !this.#isTopLevel));
  }

  begin(connection: OrmConnection, frame: SavepointFrame): Transaction {
    const parent = stateOf(this.outer.use()!);
    this.#state = new TransactionState({ name: parent.name }, exposeState, parent);
    this.#state.enclosing = this.outer;
    this.connection = connection;
    this.frame = frame;
    this.transaction = this.#state.transaction;
    bySavepoint.set(this.transaction, this);
    return this.transaction;
  }

  /** Takes no more work, and gives the ways to end what it holds besides its frame: callbacks, and other databases' work. */
  close(): { commit(): Promise<void>; abort(cause?: unknown): Promise<void> } | undefined {
    const state = this.#state;
    this.#state = undefined;
    this.transaction = this.outer.transaction;
    const message = "The work was undone when the data layer's own transaction around it rolled back.";
    return (
      state && {
        commit: () => state.commit(),
        abort: (cause) => state.abort(new TransactionAbortedError(message, { cause })),
      }
    );
  }
}
