import { AsyncResource } from 'node:async_hooks';
import { nextTick } from '../../core/src/internal';
import { type ConnectionHandle, type Statement, unavailable } from '../../sql/src/internal';
import type { Call, TediousConnection } from './connection';
import {
  asOwn,
  type Callback,
  type Request,
  type RequestMethod,
  type Tedious,
  valuesOf,
} from './private-api';
import { type Choices, choicesOf } from './session-options';

/** The proxy or real connection that a request came through. */
export interface Caller {
  readonly connection: Tedious;
  /** A real connection of its pool, or itself. */
  readonly sample: Tedious;
  /** Its requests that have not been answered. */
  readonly pending: Set<Request>;
}

/** The connection that each request was prepared on in a scope. On another, its number names another statement. */
export const preparedOn = new WeakMap<Request, Tedious>();

/** One run of a `Request` or a `BulkLoad`. */
export class RequestStatement implements Statement<Tedious>, Call {
  readonly text: string | undefined;
  readonly isBatch: boolean;
  readonly sample: Tedious;
  readonly choices: Choices;
  readonly #handle: ConnectionHandle<Tedious>;
  readonly #caller: Caller;
  readonly #method: RequestMethod;
  readonly #args: [Request, ...unknown[]];
  readonly #context = new AsyncResource('TransactionScopeRequest');
  #native: Tedious | undefined;
  #answer: Parameters<Callback> | undefined;
  #events = 0;
  #isStream: boolean;
  #closed: Error | undefined;

  /** `text` is what it runs, as SQL. For `execSql` and `execSqlBatch` it is sent in place of the request's own. */
  constructor(
    handle: ConnectionHandle<Tedious>,
    caller: Caller,
    method: RequestMethod,
    args: [Request, ...unknown[]],
    text: string | undefined,
  ) {
    [this.#handle, this.#caller, this.#method, this.#args] = [handle, caller, method, args];
    this.text = text;
    this.isBatch = method === 'execSqlBatch';
    this.sample = caller.sample;
    this.choices = choicesOf(handle);
    this.#isStream = Boolean(args[0].paused);
  }

  get isOwner(): boolean {
    const { source, session, takenAt } = this.#handle;
    return source === session.origin && (takenAt === undefined || this.#caller.connection === this.#native);
  }

  /** Only a request that has been paused is watched as a stream. */
  get stall(): (() => number | undefined) | undefined {
    return this.#isStream
      ? () => (this.#native && this.#args[0].paused ? this.#events : undefined)
      : undefined;
  }

  describeValues(): string {
    return [...valuesOf(this.#args[0])].join();
  }

  emit(event: string, payload: unknown): void {
    const { connection } = this.#caller;
    if (connection !== this.#native && !this.#closed)
      this.#context.runInAsyncScope(() => connection.emit(event, payload));
  }

  run(connection: TediousConnection, done: (error?: Error) => void): void {
    const [request] = this.#args;
    const native = (this.#native = connection.native);
    if (this.#method === 'prepare') preparedOn.set(request, native);
    if (
      ['execute', 'unprepare'].includes(this.#method) &&
      (preparedOn.get(request) ?? this.#caller.connection) !== native
    )
      return nextTick(done, unavailable('This statement was prepared outside the scope. Prepare it inside.'));
    connection.run(this).then((error) => done(this.#closed ? undefined : error), done);
  }

  send(native: Tedious): Promise<Error | undefined> {
    const [request] = this.#args;
    const { callback, sqlTextOrProcedure } = request;
    const emit = Reflect.get(request, 'emit') as (...args: unknown[]) => boolean;
    if (this.#closed) return Promise.resolve(undefined);
    return new Promise((resolve) => {
      const keep: typeof callback = (...answer) => {
        Object.assign(request, { callback, emit });
        this.#answer = answer;
        resolve(answer[0] ?? undefined);
      };
      // Events come from the socket, and must find their listener's scope.
      const relay = (...args: unknown[]): boolean => {
        this.#events++;
        if (args[0] === 'pause' && !this.#isStream) {
          this.#isStream = true;
          this.#handle.session.scheduler.rest();
        }
        const isUnwanted = this.#closed && !['pause', 'resume', 'cancel'].includes(args[0] as string);
        return !isUnwanted && this.#context.runInAsyncScope(emit, request, ...args);
      };
      request.callback = keep;
      request.emit = relay;
      const sendsText = this.isBatch || this.#method === 'execSql';
      try {
        if (sendsText) request.sqlTextOrProcedure = this.text;
        asOwn(native, () => native[this.#method](...this.#args));
      } catch (error) {
        request.callback(error as Error);
      } finally {
        if (sendsText) request.sqlTextOrProcedure = sqlTextOrProcedure;
      }
    });
  }

  settle(error: Error | undefined): void {
    const [request] = this.#args;
    const [own, ...results] = this.#answer ?? [];
    const given = this.#closed ?? error ?? own;
    this.#caller.pending.delete(request);
    // Later, so that what the callback throws is not taken for a rejection of ours.
    this.#context.runInAsyncScope(nextTick, undefined, () => request.callback(given, ...results));
  }

  close(reason: Error): void {
    this.#closed ??= reason;
    // Left to run out unseen: under XACT_ABORT, a cancel would roll back the transaction.
    this.#args[0].resume?.();
  }
}
