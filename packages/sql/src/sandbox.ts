// While a sandbox is open, each database has one real transaction, which is never committed. The core goes on
// creating and ending transactions as usual; only their share of a database is a savepoint in that one.
import {
  channels,
  Context,
  currentContext,
  exposeState,
  type Savepoint,
  stateOf,
  type Transaction,
  TransactionState,
} from '../../core/src/internal';
import type { Connection } from './connection';
import type { Database, Share } from './database';
import type { Lease } from './lease';
import { abort } from './outcome';
import type { Level } from './savepoint-stack';
import { type Connect, Session } from './session';

export let activeSandbox: Sandbox | undefined;

const newTransaction = (): Transaction =>
  new TransactionState({ name: 'rollbackEachTest', timeout: Infinity }, exposeState).transaction;

/** The savepoints of the nearest transaction around `context` that has used the session. It waits for us. */
function enclosingLevels(session: Session<Connection>, context: Context | undefined): readonly Level[] {
  for (; context; context = context.enclosing) {
    for (let it = context.transaction; it?.status === 'Active'; it = it.parent) {
      const levels = session.levelsOf(stateOf(it).transaction);
      if (levels.length > 0) return levels;
    }
  }
  return [];
}

class SandboxedShare<C extends Connection> implements Share<C> {
  readonly session: Session<C>;
  anonymousLease: Lease<C> | undefined;
  retryable = false;
  /** Absent for the statements that are in no scope. */
  readonly #savepoint: Savepoint | undefined;

  constructor(session: Session<C>, root: Transaction | undefined) {
    this.session = session;
    if (!root) return;
    this.#savepoint = session.savepoint(root, enclosingLevels(session, stateOf(root).enclosing));
    if (root.readOnly) {
      session
        .applyModes(session.levelsOf(root), { readOnly: true })
        .catch((error: unknown) => abort(root, error));
    }
  }

  get autocommits(): boolean {
    return !this.#savepoint;
  }

  levelsOf(transaction: Transaction): readonly Level[] {
    return this.#savepoint
      ? this.session.levelsOf(transaction)
      : enclosingLevels(this.session, currentContext());
  }

  savepoint(nested: Transaction): Savepoint {
    return this.session.savepoint(nested);
  }

  flush(): Promise<void> | undefined {
    return this.#savepoint?.flush?.();
  }

  /** Nothing is really committed, so any number of databases can do it together. */
  async hasWritten(): Promise<boolean> {
    return false;
  }

  async commit(): Promise<void> {
    await this.#savepoint?.release();
  }

  async rollback(reason: Error): Promise<void> {
    this.retryable = this.session.endedInConflict(reason);
    await this.#savepoint?.rollback(reason).catch((error: unknown) => abort(this.session.transaction, error));
  }
}

export class Sandbox {
  /** Stands for the transaction of statements that are in no scope. */
  readonly transaction: Transaction = newTransaction();
  /** The context in which statements really do go straight to the driver. */
  readonly exempt = new Context(undefined, undefined);
  readonly #sessions = new Map<object, Session<Connection>>();

  /** Those begun in the test, which must not go on to commit for real after it. */
  readonly #begun: Transaction[] = [this.transaction];
  readonly #onBegin = (message: unknown): void => {
    const { transaction } = message as { transaction: Transaction };
    if (!transaction.parent) this.#begun.push(transaction);
  };

  static open(): Sandbox {
    activeSandbox = new Sandbox();
    channels.begin.subscribe(activeSandbox.#onBegin);
    return activeSandbox;
  }

  open<C extends Connection>(database: Database<C>, transaction: Transaction): Share<C> {
    let session = this.#sessions.get(database) as Session<C> | undefined;
    if (!session) {
      session = newTransaction().enlist({
        name: database.name,
        open: (real) => new Session(database, real, true),
      });
      this.#sessions.set(database, session as unknown as Session<Connection>);
    }
    return new SandboxedShare(session, transaction === this.transaction ? undefined : transaction);
  }

  /** Gives a pool its connection back early, since it cannot close without it. */
  leave(connect: Connect<Connection>): void {
    for (const session of this.#sessions.values())
      if (session.takesFrom(connect)) abort(session.transaction, 'its pool was closed');
  }

  async close(): Promise<void> {
    // Still active meanwhile, so that work which the rollback interrupts is refused rather than run for real.
    while (this.#begun.length > 0)
      await Promise.allSettled(this.#begun.splice(0).map((it) => it.rollback('the test has ended')));
    channels.begin.unsubscribe(this.#onBegin);
    activeSandbox = undefined;
  }
}
