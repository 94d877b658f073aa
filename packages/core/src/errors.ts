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

interface DoubtOptions {
  cause?: unknown;
  serverTransactionId?: string | undefined;
  checkOutcome?: (() => Promise<'Committed' | 'Aborted' | 'InDoubt'>) | undefined;
}

/** The outcome is unknown. Check the data before doing the work again. */
export class TransactionInDoubtError extends TransactionError {
  override name = 'TransactionInDoubtError';
  /** The database's own id for the transaction, where that is known. */
  readonly serverTransactionId: string | undefined;
  readonly #checkOutcome: DoubtOptions['checkOutcome'];

  constructor(message: string, options?: DoubtOptions) {
    super('TRANSACTION_IN_DOUBT', message, options);
    this.serverTransactionId = options?.serverTransactionId;
    this.#checkOutcome = options?.checkOutcome;
  }

  /** Asks the database again, for a few seconds at most. Gives `InDoubt` while it cannot say. No callback runs. */
  async checkOutcome(): Promise<'Committed' | 'Aborted' | 'InDoubt'> {
    return this.#checkOutcome?.() ?? 'InDoubt';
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

/** An error's message as a part of another's, which says for itself that the transaction was aborted. */
export function describeError(error: unknown): string {
  const message = typeof error === 'string' ? error : (error as { message?: unknown } | undefined)?.message;
  if (typeof message !== 'string' || !message) return 'no reason was given';
  return message
    .replaceAll('The transaction was aborted: ', '')
    .replaceAll('The transaction was aborted by', 'it was stopped by')
    .replace(/\.$/, '');
}

/** Gives an error a `cause`, as its constructor would have, unless it has one. */
export function setCause(error: unknown, cause: unknown): void {
  if (
    typeof error !== 'object' ||
    !error ||
    !cause ||
    cause === error ||
    (error as Error).cause !== undefined
  )
    return;
  Reflect.defineProperty(error, 'cause', { value: cause, configurable: true, writable: true });
}

/** TypeORM, Sequelize and mssql keep the error that they wrap where a chain of causes does not lead. */
export function exposeCauses(error: unknown): void {
  const seen = new Set<unknown>();
  for (
    let link = error as Record<string, unknown> | undefined;
    link && !seen.has(link);
    link = link.cause as never
  ) {
    seen.add(link);
    const inner = ['driverError', 'original', 'originalError']
      .map((key) => link![key])
      .find((it) => (it as Error | undefined)?.stack);
    if (!seen.has(inner)) setCause(link, inner);
  }
}
