import type { Readable } from 'node:stream';
import type { CallHandler, ExecutionContext } from '@nestjs/common';
import type { Subscription } from 'rxjs';
import {
  createSlot,
  currentContext,
  exposeCauses,
  type RetryOptions,
  runInContext,
  setImmediate,
  TransactionAbortedError,
} from '../../core/src/internal';
import { type Policy, RequestScope } from '../../http/src/internal';
import { type Exchange, NO_STATUS } from './exchange';
import { HandlerWatch } from './handler-watch';
import { common } from './peers';

/** One call of a handler, and the options that hold for it. */
export interface Call {
  readonly context: ExecutionContext;
  readonly next: CallHandler;
  readonly policy: Policy<ExecutionContext>;
  readonly retry: RetryOptions | undefined;
  /** The options that went into the policy. */
  readonly layers: readonly object[];
}

type OpenExchange = (scope: RequestScope, interrupt: (error: unknown) => void) => Exchange;

const byScope = createSlot<Attempt>();
const underWay = createSlot<Attempt>();

/** The attempt that an interceptor further out has begun for this call. */
export function attemptAround(context: ExecutionContext): Attempt | undefined {
  for (let scope = currentContext(); scope; scope = scope.enclosing) {
    const attempt = byScope.get(scope);
    if (attempt?.call.context === context) return attempt;
  }
  return underWay.get(context);
}

const streamOf = (value: unknown): Readable | undefined =>
  value instanceof common().StreamableFile ? value.getStream() : undefined;

const nextTurn = (): Promise<unknown> => new Promise((resolve) => setImmediate(resolve));

/** One run of a handler in one transaction. Its values are held until the commit. */
export class Attempt {
  readonly call: Call;
  readonly scope: RequestScope;
  readonly #emit: (value: unknown) => void;
  readonly #exchange: Exchange;
  readonly #handler: HandlerWatch;
  readonly #values: unknown[] = [];
  readonly #interrupted: Promise<never>;
  #interrupt!: (error: unknown) => void;
  #subscription: Subscription | undefined;
  #failing: Promise<void> | undefined;
  #hasEmitted = false;
  #isAbandoned = false;
  #isOver = false;

  /** `emit` takes the values that need not wait. */
  constructor(call: Call, emit: (value: unknown) => void, openExchange: OpenExchange) {
    const { context, policy } = call;
    this.call = call;
    this.#emit = emit;
    this.#interrupted = new Promise((_, reject) => (this.#interrupt = reject));
    // An inner interceptor may have made an answer of the handler's exception.
    const commits = (status: number): boolean =>
      !this.#handler.hasThrown && (status === NO_STATUS || policy.commits(status, context));
    this.scope = RequestScope.begin({ ...policy, skips: () => false, commits }, this, '', '', undefined)!;
    try {
      this.#exchange = openExchange(this.scope, this.#interrupt);
    } catch (error) {
      void this.scope.fail(error);
      throw error;
    }
    this.#handler = new HandlerWatch(context, this.scope, this.#exchange);
  }

  /** Gives the values that were held, once they may be sent. */
  async run(): Promise<unknown[]> {
    byScope.set(this.scope, this);
    underWay.set(this.call.context, this);
    try {
      await Promise.race([this.#interrupted, this.#collect()]);
      if (this.#handler.isRunning && !this.scope.isDecided) {
        throw new TransactionAbortedError(
          `The transaction was aborted: an interceptor answered for ${this.scope.label} while its handler was still running.`,
        );
      }
      await Promise.race([this.#interrupted, this.#exchange.finish(this.#values)]);
      return this.#values.map((value) => this.#confine(value));
    } catch (error) {
      exposeCauses(error);
      await this.#fail(error);
      for (const value of this.#values) streamOf(value)?.destroy?.();
      throw error;
    } finally {
      this.#isOver = true;
      this.#leave();
    }
  }

  /** Nobody waits for the answer any more. */
  abandon(): void {
    if (this.#isOver || this.#isAbandoned) return;
    this.#isAbandoned = true;
    const error = new TransactionAbortedError(
      `The transaction was aborted: the caller of ${this.scope.label} has unsubscribed.`,
    );
    this.#exchange.abandon?.();
    // At once, as whoever has unsubscribed is about to answer, or to subscribe again.
    void this.#fail(error);
    this.#interrupt(error);
  }

  /** After a failure: prepares for another attempt, or gives false. */
  rewind(): boolean {
    return this.scope.owned!.retryable && !this.#hasEmitted && (this.#exchange.rewind?.() ?? true);
  }

  #collect(): Promise<void> {
    return new Promise((complete, error) => {
      // Nest ties the handler to the context in which handle() is called.
      this.#subscription = runInContext(this.scope, () =>
        this.call.next.handle().subscribe({ next: (value) => this.#take(value), error, complete }),
      );
    });
  }

  #take(value: unknown): void {
    const { isStreamed } = this.#exchange;
    // What comes before the first statement can tell of no uncommitted work.
    if (isStreamed && !this.scope.isUsed) {
      this.#hasEmitted = true;
      return this.#emit(this.#confine(value));
    }
    if (this.#values.push(value) === 1 && isStreamed) this.#stopAtAbort();
  }

  /** A stream without end would otherwise be held for ever. */
  #stopAtAbort(): void {
    const state = this.scope.owned!;
    const stop = async (): Promise<void> => {
      // An exception that caused the abort is on its way, and says more.
      await nextTurn();
      await state.abort(state.signal.reason as TransactionAbortedError);
      await nextTurn();
      if (!this.scope.isDecided) this.#interrupt(state.signal.reason);
    };
    if (state.signal.aborted) void stop();
    else state.signal.addEventListener('abort', () => void stop());
  }

  /** A stream is read after the commit, where its statements would autocommit. */
  #confine(value: unknown): unknown {
    this.scope.confineBody(streamOf(value));
    return this.scope.confineBody(value);
  }

  #fail(error: unknown): Promise<void> {
    this.#failing ??= this.#exchange.fail(error, this.#handler.isRunning);
    this.#leave();
    runInContext(this.scope, () => this.#subscription?.unsubscribe());
    return this.#failing;
  }

  #leave(): void {
    if (underWay.get(this.call.context) === this) underWay.set(this.call.context, undefined);
  }
}
