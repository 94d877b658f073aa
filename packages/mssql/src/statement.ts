import { AsyncResource } from 'node:async_hooks';
import { nextTick } from '../../core/src/internal';
import type { Statement } from '../../sql/src/internal';
import type { MssqlConnection } from './connection';
import { type Callback, isPaused, lend, type Pool, type Request, type Tedious } from './private-api';

/** One run of a `sql.Request`, in any of its forms. */
export class RequestStatement implements Statement<Tedious> {
  readonly text: string | undefined;
  readonly stall?: () => number | undefined;
  readonly #request: Request;
  readonly #pool: Pool;
  readonly #start: (callback: Callback) => void;
  readonly #callback: Callback;
  readonly #context = new AsyncResource('TransactionScopeRequest');
  #connection: MssqlConnection | undefined;
  #answer: Parameters<Callback> = [];
  #events = 0;
  #closed: Error | undefined;

  constructor(
    request: Request,
    pool: Pool,
    text: string | undefined,
    start: (callback: Callback) => void,
    callback: Callback,
  ) {
    this.#request = request;
    this.#pool = pool;
    this.text = text;
    this.#start = start;
    this.#callback = callback;
    request.canceled = false;
    if (request.stream) this.stall = () => (this.#connection && isPaused(request) ? this.#events : undefined);
  }

  run(connection: MssqlConnection, done: (error?: Error) => void): void {
    const request = this.#request;
    if (request.canceled || this.#closed) {
      return nextTick(
        done,
        this.#closed ?? Object.assign(new Error('Canceled.'), { name: 'RequestError', code: 'ECANCEL' }),
      );
    }
    this.#connection = connection;
    connection.isBusy = true;
    const giveBack = lend(request, this.#pool, connection.native);
    const emit = Reflect.get(request, 'emit') as (...args: unknown[]) => boolean;
    let streamed: Error | undefined;
    // Events come from the socket, and must find their listener's scope.
    request.emit = (...args: unknown[]): boolean => {
      this.#events++;
      if (args[0] === 'error') streamed ??= args[1] as Error;
      return !this.#closed && this.#context.runInAsyncScope(emit, request, ...args);
    };
    this.#start((...answer) => {
      this.#answer = answer;
      request.emit = emit;
      giveBack();
      connection.afterStatement(answer[0] ?? streamed);
      done(this.#closed ? undefined : (answer[0] ?? streamed));
    });
  }

  settle(error: Error | undefined): void {
    // A stream has been given the server's errors as events already.
    const ours = this.#closed ?? (this.#answer.length === 0 ? error : undefined);
    this.#context.runInAsyncScope(() => (ours ? this.#callback(ours) : this.#callback(...this.#answer)));
  }

  close(reason: Error): void {
    this.#closed ??= reason;
    // Left to run out unseen: under XACT_ABORT, a cancel would roll back the transaction.
    if (isPaused(this.#request)) this.#request.resume();
  }
}
