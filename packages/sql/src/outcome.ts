import {
  describeError,
  InvalidOperationError,
  type IsolationLevel,
  type Transaction,
  TransactionAbortedError,
  TransactionInDoubtError,
} from '../../core/src/internal';

/** Aborts because of something that happened to the connection, unless the outcome is being decided already. */
export function abort(transaction: Transaction, cause: unknown): void {
  transaction.rollback(cause).catch(() => {});
}

export function abortedBy(cause: Error): Error {
  return new TransactionAbortedError(`The transaction was aborted: ${describeError(cause)}.`, { cause });
}

export function inDoubt(cause: unknown): Error {
  return new TransactionInDoubtError(
    'The connection failed during COMMIT, so the transaction may or may not have committed. Check the data before doing the work again.',
    { cause },
  );
}

export function isolationMismatch(asked: IsolationLevel, actual: IsolationLevel): Error {
  return new InvalidOperationError(
    'OPTION_MISMATCH',
    `The data layer asks for isolation level ${asked}, but the ambient transaction has ${actual}. Set isolationLevel on the outermost scope.`,
  );
}
