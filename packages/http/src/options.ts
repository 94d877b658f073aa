import { checkFields, checkType, transactionChecks, type TransactionOptions } from '../../core/src/internal';

/** The options of `transactionPerRequest`. `Request` is the framework's request or context. */
export interface PerRequestOptions<Request> extends TransactionOptions {
  /** Gives true for a request that should run with no transaction. */
  skip?: ((request: Request) => boolean) | undefined;
  /** Gives true for a response that commits; by default, one whose status is below 400. An error never commits. */
  shouldCommit?: ((status: number, request: Request) => boolean) | undefined;
}

/** The options, checked and with their defaults. */
export interface Policy<Request> {
  readonly transaction: TransactionOptions;
  skips(request: Request): boolean;
  commits(status: number, request: Request): boolean;
}

// A promise is truthy, so an async rule would otherwise skip, or commit, everything.
function answer(value: unknown, rule: string): boolean {
  if (typeof (value as Partial<Promise<unknown>> | undefined)?.then === 'function')
    throw new TypeError(`${rule} must give its answer at once, but gave a promise.`);
  return Boolean(value);
}

export function toPolicy<Request>(options: PerRequestOptions<Request>): Policy<Request> {
  const rule = (value: unknown, name: string): void => checkType(value, name, 'function');
  if (typeof (options as { method?: unknown } | null)?.method === 'string')
    throw new TypeError(
      'transactionPerRequest makes the middleware: use transactionPerRequest(), with parentheses.',
    );
  checkFields(options, 'options', { ...transactionChecks, skip: rule, shouldCommit: rule });
  const { skip, shouldCommit, ...transaction } = options;
  return {
    transaction,
    skips: (request) => answer(skip?.(request), 'skip'),
    commits: (status, request) =>
      shouldCommit ? answer(shouldCommit(status, request), 'shouldCommit') : status < 400,
  };
}
