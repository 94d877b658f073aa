import {
  currentContext,
  describeError,
  exposeCauses,
  setCause,
  InvalidOperationError,
  type Transaction,
  TransactionAbortedError,
} from '../../core/src/internal';

/** Aborts because of something that happened to the connection, unless the outcome is being decided already. */
export function abort(transaction: Transaction, cause: unknown): void {
  transaction.rollback(cause).catch(() => {});
}

export function abortedBy(cause: unknown): Error {
  return new TransactionAbortedError(`The transaction was aborted: ${describeError(cause)}.`, { cause });
}

export const unavailable = (message: string): Error =>
  new InvalidOperationError('CONNECTION_UNAVAILABLE', message);

/** In a scope, has an ORM's own error lead to the one that it wraps or, if it has lost that, to `inner`. */
export function withCauses(result: unknown, inner?: () => unknown): unknown {
  if (!currentContext()?.transaction) return result;
  return (result as Promise<unknown>).catch((error: unknown) => {
    exposeCauses(error);
    setCause(error, inner?.());
    throw error;
  });
}
