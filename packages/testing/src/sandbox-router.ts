// During a test, each database has one real transaction, which is never committed. The core goes on creating and
// ending transactions as usual; only their part in a database is a savepoint in that one.
import { channels, Context, exposeState, type Transaction, TransactionState } from '../../core/src/internal';
import {
  abort,
  type ConnectionHandle,
  type DataSource,
  type HandleOptions,
  Router,
  type SessionResource,
  setRouter,
} from '../../sql/src/internal';
import { SandboxHandle } from './sandbox-handle';
import { SandboxResource, SandboxSession } from './sandbox-session';

const newTransaction = (): Transaction =>
  new TransactionState({ name: 'rollbackEachTest', timeout: Infinity }, exposeState).transaction;

export class SandboxRouter extends Router {
  override readonly outside = new Context(undefined, undefined);
  /** Nothing is committed, so pools that did not share would never see each other's work. */
  override readonly share = true;
  /** The test that it belongs to, where the runner names it. */
  readonly test: string | undefined;
  /** Stands for the transaction of statements that are in no scope. */
  readonly #unscoped = newTransaction();
  readonly #sessions = new Map<object, SandboxSession<unknown>>();
  readonly #replaced = setRouter(this);

  /** Those begun in the test, which must not go on to commit for real after it. */
  readonly #begun = [this.#unscoped];
  readonly #onBegin = (message: unknown): void => {
    const { transaction } = message as { transaction: Transaction };
    if (!transaction.parent) this.#begun.push(transaction);
  };

  constructor(test: string | undefined) {
    super();
    this.test = test;
    channels.begin.subscribe(this.#onBegin);
  }

  override isEnlisting(context: Context | undefined): boolean {
    return context !== this.outside;
  }

  override transactionAt(context: Context | undefined): Transaction | undefined {
    if (super.isEnlisting(context)) return super.transactionAt(context);
    return context === this.outside ? undefined : this.#unscoped;
  }

  override holderOf(): Transaction {
    return this.#unscoped;
  }

  override open<N>(source: DataSource<N>, transaction: Transaction): SessionResource<N> {
    if (!this.#sessions.has(source)) {
      const open = (real: Transaction): SandboxSession<unknown> =>
        new SandboxSession(source as DataSource<unknown>, real);
      this.#sessions.set(source, newTransaction().enlist({ name: source.name, open }));
    }
    const session = this.#sessions.get(source) as SandboxSession<N>;
    return new SandboxResource(session, source, transaction === this.#unscoped ? undefined : transaction);
  }

  override createHandle<N>(
    source: DataSource<N>,
    transaction: Transaction,
    options?: HandleOptions,
  ): ConnectionHandle<N> {
    return new SandboxHandle(this, source, transaction, options);
  }

  /** Gives the pool its connection back early, since it cannot close without it. */
  override poolClosing(source: object): void {
    for (const session of this.#sessions.values())
      if (session.origin === source) abort(session.transaction, 'its pool was closed');
  }

  async close(): Promise<void> {
    // Still in force meanwhile, so that work which the rollback interrupts is refused rather than run for real.
    while (this.#begun.length > 0)
      await Promise.allSettled(this.#begun.splice(0).map((it) => it.rollback('the test has ended')));
    channels.begin.unsubscribe(this.#onBegin);
    setRouter(this.#replaced);
  }
}
