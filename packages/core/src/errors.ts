/** Every `code`. The manual's page on errors says what to do about each. */
export type TransactionErrorCode =
  | 'TRANSACTION_ABORTED'
  | 'TRANSACTION_TIMEOUT'
  | 'TRANSACTION_IN_DOUBT'
  | 'TRANSACTION_PROMOTION'
  | 'TRANSACTION_ENDED'
  | 'TRANSACTION_REQUIRED'
  | 'TRANSACTION_FORBIDDEN'
  | 'SCOPE_COMPLETED'
  | 'SCOPE_ENDED'
  | 'SCOPE_LOST'
  | 'OPTION_MISMATCH'
  | 'POOL_STARVED'
  | 'CONNECTION_BUSY'
  | 'CONNECTION_UNAVAILABLE'
  | 'STATEMENT_REFUSED'
  | 'CALLBACK_FAILED'
  | 'RECOVERY_WAITING'
  | 'UNSUPPORTED';

/**
 * The base of every error of this library. `code` is stable, and `cause` is the first failure.
 * @example if (error instanceof TransactionError) log(error.code, error.cause);
 */
export class TransactionError extends Error {
  override name = 'TransactionError';
  /** Tells errors apart, and stays the same between releases. */
  readonly code: TransactionErrorCode;

  constructor(code: TransactionErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options?.cause === undefined ? undefined : options);
    this.code = code;
  }
}

/** The transaction rolled back: none of its work is stored. */
export class TransactionAbortedError extends TransactionError {
  override name = 'TransactionAbortedError';

  constructor(message: string, options?: { cause?: unknown; timedOut?: boolean }) {
    super(options?.timedOut ? 'TRANSACTION_TIMEOUT' : 'TRANSACTION_ABORTED', message, options);
  }
}

/** The outcome is unknown. Check the data before doing the work again. */
export class TransactionInDoubtError extends TransactionError {
  override name = 'TransactionInDoubtError';

  constructor(message: string, options?: { cause?: unknown }) {
    super('TRANSACTION_IN_DOUBT', message, options);
  }
}

/** The transaction wrote to resources that cannot commit as one, so it rolled back. */
export class TransactionPromotionError extends TransactionError {
  override name = 'TransactionPromotionError';

  constructor(message: string, options?: { cause?: unknown }) {
    super('TRANSACTION_PROMOTION', message, options);
  }
}

/** The call is not allowed in this state, and was not carried out. */
export class InvalidOperationError extends TransactionError {
  override name = 'InvalidOperationError';
}

export function describeError(error: unknown): string {
  const message = typeof error === 'string' ? error : (error as { message?: unknown } | undefined)?.message;
  return typeof message === 'string' && message ? message.replace(/\.$/, '') : 'no reason was given';
}
