import { AsyncResource } from 'node:async_hooks';
import { checkCopies } from './copies';
import { InvalidOperationError } from './errors';
import { currentValue } from './flow/block';
import { type Ambient, storage } from './flow/storage';
import type { Method } from './intercept';
import type { Transaction } from './transaction';

/** What a piece of async code finds around it: a transaction or none, and whether it may still use it. */
export class Context implements Ambient {
  transaction: Transaction | undefined;
  /** Cleared at the end, so that a loop of scopes does not build a chain. */
  enclosing: Context | undefined;
  ended = false;
  completed = false;
  lost: InvalidOperationError | undefined;

  constructor(transaction: Transaction | undefined, enclosing: Context | undefined) {
    this.transaction = transaction;
    this.enclosing = enclosing?.ended ? undefined : enclosing;
  }

  get label(): string {
    return 'the scope';
  }

  /** The transaction for work issued here. Throws where running the work would be wrong. */
  use(): Transaction | undefined {
    if (this.lost) throw this.lost;
    if (this.transaction && this.ended) {
      throw new InvalidOperationError(
        'SCOPE_ENDED',
        `This work was started in ${this.label}, which has ended. Await it inside the scope, or give it a scope of its own with Suppress or RequiresNew.`,
      );
    }
    if (this.completed && !this.ended) {
      throw new InvalidOperationError(
        'SCOPE_COMPLETED',
        `complete() has been called on ${this.label}. Call it last, after all the work.`,
      );
    }
    return this.transaction;
  }

  lose(reason: string): void {
    this.lost ??= new InvalidOperationError(
      'SCOPE_LOST',
      `The transaction is refused: ${this.label} ${reason}. Hold a scope with \`await using\` in one async function, or use TransactionScope.run(). To undo what each test writes, call rollbackEachTest() rather than open a scope in beforeEach.`,
    );
  }

  end(): void {
    this.ended = true;
    this.enclosing = undefined;
  }
}

export function currentContext(): Context | undefined {
  checkCopies();
  return currentValue() as Context | undefined;
}

export function runInContext<T>(context: Context | undefined, action: () => T): T {
  return storage.getStore() === context ? action() : storage.run(context, action);
}

export function applyInContext(
  context: Context | undefined,
  action: Method,
  self: unknown,
  args: unknown[],
): unknown {
  return storage.getStore() === context
    ? action.apply(self, args)
    : storage.run(context, Reflect.apply, action, self, args);
}

export const inContext =
  (context: Context | undefined, action: Method): Method =>
  (...args) =>
    applyInContext(context, action, undefined, args);

/** As `AsyncResource.bind`, at a fraction of its cost. */
export function bindContext<F extends (...args: never[]) => unknown>(action: F): F {
  const resource = new AsyncResource('TransactionScopeCallback');
  return function (this: unknown, ...args: never[]) {
    return resource.runInAsyncScope(action as () => unknown, this, ...args);
  } as F;
}

/** For users' functions. A query builder runs when its `then` is called, so that has to be in the context too. */
export function awaitInContext<T>(context: Context, action: () => T): Promise<Awaited<T>> {
  return storage.run(context, resolveResult, action) as Promise<Awaited<T>>;
}

const resolveResult = (action: () => unknown): Promise<unknown> => Promise.resolve(action());

/** Runs `action` with no transaction, on behalf of the scopes in `enclosing` that wait for it. */
export async function runOutside(enclosing: Context | undefined, action: () => unknown): Promise<void> {
  const context = new Context(undefined, enclosing);
  try {
    await awaitInContext(context, action);
  } finally {
    context.end();
  }
}
