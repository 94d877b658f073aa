import { type Context, currentContext } from './context';
import { InvalidOperationError } from './errors';
import { blockEnded, cancelBlock, enterBlock, unobserved } from './flow/block';
import {
  checkMember,
  checkTransactionOptions,
  type RunOptions,
  type TransactionOptions,
  TransactionScopeOption,
} from './options';
import { run } from './run';
import { Scope } from './scope';
import { Transaction } from './transaction';

function isWithin(scope: Scope): boolean {
  let context: Context | undefined = currentContext();
  // An ended scope no longer knows what enclosed it.
  while (context && context !== scope && !context.ended) context = context.enclosing;
  return context !== undefined;
}

/**
 * Makes a transaction ambient until the end of the block, which commits if `complete()` was called.
 * @example
 * await using scope = new TransactionScope();
 * await pool.query('UPDATE accounts SET balance = balance - 10 WHERE id = 1');
 * scope.complete();
 */
export class TransactionScope implements AsyncDisposable {
  readonly #scope: Scope;

  constructor(options?: TransactionOptions);
  constructor(option: TransactionScopeOption | Transaction | undefined, options?: TransactionOptions);
  constructor(
    first?: TransactionScopeOption | Transaction | TransactionOptions,
    second?: TransactionOptions,
  ) {
    const optionsFirst = typeof first === 'object' && !(first instanceof Transaction) && second === undefined;
    const option =
      optionsFirst || first === undefined ? 'Required' : (first as TransactionScopeOption | Transaction);
    const options = optionsFirst ? first : second === undefined ? {} : second;
    if (!(option instanceof Transaction)) checkMember(option, 'option', TransactionScopeOption);
    checkTransactionOptions(options);

    const scope = (this.#scope = new Scope(option, options));
    try {
      scope.origin = enterBlock(scope, this, new.target);
    } catch (cause) {
      const message =
        'new TransactionScope() needs the promise hooks and call sites of V8. Use TransactionScope.run() here.';
      const error = new InvalidOperationError('UNSUPPORTED', message, { cause });
      void scope.dispose(error);
      throw error;
    }
  }

  /**
   * Runs `fn` in a scope that is completed when `fn` resolves.
   * @example await TransactionScope.run(() => transfer(1, 2, 10), { retry: { attempts: 3 } });
   */
  static run<T>(fn: () => T, options: RunOptions = {}): Promise<Awaited<T>> {
    return run(fn, options);
  }

  /** Votes to commit. Call it once, as the last thing in the block. */
  complete(): void {
    const scope = this.#scope;
    if (scope.lost) throw scope.lost;
    if (scope.ended)
      throw new InvalidOperationError(
        'SCOPE_ENDED',
        `complete() came too late: ${scope.label} has been disposed.`,
      );
    if (scope.completed)
      throw new InvalidOperationError(
        'SCOPE_COMPLETED',
        `complete() has already been called on ${scope.label}.`,
      );
    scope.completed = true;
  }

  /** Ends the scope, and resolves once the outcome of a transaction that it created is known. */
  get [Symbol.asyncDispose](): () => Promise<void> {
    // `await using` reads this at its declaration: the last moment to stop a block that is not in its scope.
    if (!this.#scope.ended && !isWithin(this.#scope))
      this.#refuse('is not ambient in the function that holds it');
    return this.#dispose;
  }

  async #dispose(): Promise<void> {
    const scope = this.#scope;
    if (scope.ended) return;
    const ending = unobserved(() => scope.dispose());
    blockEnded(scope);
    if (ending) await ending;
    if (scope.lost && scope.completed) throw scope.lost;
  }

  #refuse(reason: string): never {
    const scope = this.#scope;
    cancelBlock(scope);
    scope.lose(reason);
    void scope.dispose();
    blockEnded(scope);
    throw scope.lost!;
  }

  // Traps for misuse, kept out of the types so that the compiler rejects it too.
  static {
    const trap = (key: PropertyKey, reason: string): void => {
      Object.defineProperty(this.prototype, key, {
        get(this: object): undefined {
          if (#scope in this && !this.#scope.ended) this.#refuse(reason);
        },
      });
    };
    trap(Symbol.dispose, 'was declared with `using`, which cannot wait for a commit');
    // Resolving a promise with a value reads its `then`.
    trap(
      'then',
      'was returned from an async function, whose caller it cannot cover (make the factory synchronous)',
    );
  }
}
