// What becomes of the work of a generator, Observable or stream that `run` has returned.
import { Context } from '../context';
import { describeError, InvalidOperationError, TransactionAbortedError } from '../errors';
import type { Confinement } from './confinement';
import type { Scope } from '../scope';
import { stateOf, type Transaction } from '../transaction';

class AfterScope extends Context {
  readonly #label: string;

  constructor(scope: Scope) {
    super(scope.transaction, undefined);
    this.#label = scope.label;
    this.end();
  }

  override use(): Transaction | undefined {
    if (!this.transaction) return undefined;
    throw new InvalidOperationError(
      'SCOPE_ENDED',
      `This work belongs to a generator, Observable or stream that was returned from ${this.#label}. Such a result runs only when it is read, and that scope has ended. Read it inside the scope, or give its work a scope of its own with Suppress or RequiresNew.`,
    );
  }
}

/** Its reader's context under another identity, so that the result's own failure can be told from its reader's. */
class InsideReader extends Context {
  readonly #reader: Context;

  constructor(reader: Context) {
    super(reader.transaction, reader);
    this.#reader = reader;
  }

  override use(): Transaction | undefined {
    return this.#reader.use();
  }
}

export function resultOf(scope: Scope): Confinement {
  const after = new AfterScope(scope);
  if (scope.owned || !scope.transaction) return { maker: scope, contextFor: () => after };

  // The scope had only joined. While that transaction is the reader's too, the work is still part of it.
  const joined = stateOf(scope.transaction);
  const { label } = scope;
  let wasReadInside = false;
  return {
    maker: scope,
    contextFor(reader) {
      const isInside = reader?.transaction && stateOf(reader.transaction).root === joined.root;
      if (!isInside || reader === after) return after;
      wasReadInside = true;
      return reader instanceof InsideReader ? reader : new InsideReader(reader);
    },
    fail(cause) {
      const message = `The transaction was aborted: the result of ${label} failed: ${describeError(cause)}.`;
      if (wasReadInside) void joined.abort(new TransactionAbortedError(message, { cause }));
    },
  };
}
