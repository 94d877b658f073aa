import {
  confine,
  Context,
  createSlot,
  currentContext,
  InvalidOperationError,
  runInContext,
  Scope,
  type Transaction,
  TransactionAbortedError,
} from '../../core/src/internal';
import type { Policy } from './options';

const scopes = createSlot<RequestScope>();

export const scopeOf = (request: object): RequestScope | undefined => scopes.get(request);

/** For what follows the transaction: error handlers, and the sending of the response. */
export const afterRequest = <T>(action: () => T): T => runInContext(undefined, action);

/** The root scope of one request. Its vote comes from the response. */
export class RequestScope extends Scope {
  readonly #policy: Policy<never>;
  readonly #request: object;
  #outcome: Promise<void> | undefined;
  #isUsed = false;

  private constructor(policy: Policy<never>, request: object, method: string, url: string) {
    // Whatever is ambient here is an accident of where the server was started.
    super('RequiresNew', {
      ...policy.transaction,
      name: policy.transaction.name ?? `${method} ${url.split('?')[0]}`,
      // A long poll or a slow upload holds nothing until its first statement.
      timeFromFirstUse: true,
    });
    this.#policy = policy;
    this.#request = request;
  }

  /** Gives nothing for a request that is skipped. */
  static begin<R extends object>(
    policy: Policy<R>,
    request: R,
    method: string,
    url: string,
    raw: object | undefined,
  ): RequestScope | undefined {
    // A WebSocket has no response that could end a transaction.
    if ((raw as { upgrade?: boolean } | undefined)?.upgrade || policy.skips(request)) return undefined;
    if (scopes.get(request)) {
      throw new InvalidOperationError(
        'OPTION_MISMATCH',
        'This request has a transaction already. Have the first transactionPerRequest() skip it.',
      );
    }
    const scope = new RequestScope(policy, request, method, url);
    scopes.set(request, scope);
    return scope;
  }

  /** Whether the commit or rollback has begun. */
  get isDecided(): boolean {
    return this.#outcome !== undefined;
  }

  /** Whether the calling code runs in this scope, or in one inside it. */
  get isCurrent(): boolean {
    let context: Context | undefined = currentContext();
    while (context && context !== this) context = context.enclosing;
    return context === this;
  }

  /** Whether any code has asked for the transaction. */
  get isUsed(): boolean {
    return this.#isUsed;
  }

  /** Resolves once the transaction is over, to whether it committed. */
  async committed(): Promise<boolean> {
    const transaction = this.transaction!;
    if (this.#outcome) await this.#outcome.catch(() => {});
    else if (this.owned!.isOpen) await new Promise((resolve) => transaction.onCompleted(resolve));
    return transaction.status === 'Committed';
  }

  override use(): Transaction | undefined {
    this.#isUsed = true;
    if (!this.completed && !this.ended) return this.transaction;
    if (this.transaction!.status === 'Aborted') this.owned!.checkOpen();
    throw this.refuseWork();
  }

  /** Gives the error for work that comes after the response has begun. */
  refuseWork(): Error {
    const error = new InvalidOperationError(
      'SCOPE_ENDED',
      `The response has begun, which ends ${this.label}. Do this work before responding, or give it a scope of its own with Suppress or RequiresNew.`,
    );
    // While there is time, so that the response does not vouch for part of the work.
    if (!this.#outcome) this.expire(new TransactionAbortedError(error.message, { cause: error }));
    return error;
  }

  /** Runs `action` in the scope, even if code before it has dropped the context. */
  enter<T>(action: () => T): T {
    return this.isCurrent ? action() : runInContext(this, action);
  }

  /** For a handler that starts after the end. Its statements are refused, but it may give the response. */
  enterLate<T>(action: () => T): T {
    const late = new Context(this.transaction, undefined);
    late.end();
    return runInContext(late, action);
  }

  /** A stream works when the framework reads it, outside the scope, where its statements would autocommit. */
  confineBody<T>(body: T, context: Context = this): T {
    return confine(body, { maker: context, contextFor: () => context });
  }

  /** Ends the transaction as the status says. Rejects if the response must not be sent. Only the first vote counts. */
  respond(status: number): Promise<void> {
    return (this.#outcome ??= this.#vote(status));
  }

  async #vote(status: number): Promise<void> {
    try {
      this.completed = this.#policy.commits(status, this.#request as never);
    } catch (error) {
      this.completed = false;
      await this.dispose(error);
      throw error;
    }
    await this.dispose(this.completed ? undefined : `the response has status ${status}`);
  }

  /** Rolls back, unless it is too late. Resolves once the transaction is over, either way. */
  async fail(error: unknown): Promise<void> {
    if (!this.#outcome) this.completed = false;
    await (this.#outcome ??= Promise.resolve(this.dispose(error))).catch(() => {});
  }

  /** A commit that has begun is left to finish, since interrupting it could leave it in doubt. */
  readonly hangUp = (): void => {
    if (!this.#outcome)
      this.expire(new TransactionAbortedError('The transaction was aborted: the client hung up.'));
  };
}
