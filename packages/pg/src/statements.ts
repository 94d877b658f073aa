import { AsyncResource } from 'node:async_hooks';
import type { Readable, Writable } from 'node:stream';
import { intercept, nextTick, setImmediate } from '../../core/src/internal';
import type { Statement } from '../../sql/src/internal';
import type { Caller, PgConnection } from './connection';
import {
  type Client,
  type Cursor,
  cursorAwaitsReader,
  cursorOf,
  detachCursor,
  failCursor,
  isPlainQuery,
  socketOf,
  type Submittable,
} from './private-api';

export type Callback = (error: Error | null | undefined, result?: unknown) => void;

export function textOf(config: unknown): string | undefined {
  const text: unknown = typeof config === 'object' ? (config as { text?: unknown } | null)?.text : config;
  return typeof text === 'string' ? text : undefined;
}

/** After pg's `query_timeout` the statement still runs, and might be committed although its caller saw it fail. */
function checkTimeout(connection: PgConnection, error: Error): void {
  if (error.message === 'Query read timeout') connection.observer.onLost(error);
}

/** A query given as text or as a config object. */
export class QueryStatement implements Statement<Client> {
  readonly text: string | undefined;
  readonly pipelines = true;
  readonly #config: unknown;
  readonly #values: unknown;
  readonly #callback: Callback;
  readonly #caller: Caller;
  #result: unknown;

  constructor(
    config: unknown,
    text: string | undefined,
    values: unknown,
    callback: Callback,
    caller: Caller,
  ) {
    this.#config = config;
    this.text = text;
    this.#values = values;
    this.#callback = callback;
    this.#caller = caller;
  }

  run(connection: PgConnection, done: (error?: Error) => void): void {
    let answered = false;
    // pg answers twice when a value cannot be serialized, the first time synchronously.
    const answer: Callback = (error, result) => {
      if (answered) return;
      answered = true;
      this.#result = result;
      if (!error) return done();
      checkTimeout(connection, error);
      nextTick(done, error);
    };
    connection.send(() => {
      try {
        connection.callAs(this.#caller, () => connection.native.query(this.#config, this.#values, answer));
      } catch (error) {
        answer(error as Error);
      }
    });
  }

  settle(error: Error | undefined): void {
    if (error) this.#callback(error);
    else this.#callback(null, this.#result);
  }
}

/** A cursor, stream or `pg.Query`, which talks to its user itself. */
export class SubmittedStatement implements Statement<Client> {
  readonly text: string | undefined;
  readonly #query: Submittable;
  readonly #cursor: Cursor | undefined;
  readonly #caller: Caller;
  readonly #context = new AsyncResource('TransactionScopeQuery');
  #connection: PgConnection | undefined;
  #closed: Error | undefined;

  constructor(query: Submittable, caller: Caller) {
    this.#query = query;
    this.#caller = caller;
    this.#cursor = cursorOf(query);
    this.text = textOf(this.#cursor ?? query);
    // pg-cursor takes no note of a close that comes before its turn.
    if (this.#cursor) {
      intercept(this.#cursor, 'close', (_, close, args) => {
        if (!this.#connection) this.#closed ??= new Error('The cursor was closed before it started.');
        return close(...args);
      });
    }
  }

  run(connection: PgConnection, done: (error?: Error) => void): void {
    const submit = (): void =>
      connection.whenReady(() => (this.#closed ? done() : this.#submit(connection, done)));
    // A COPY stream reads the socket itself, so nothing can travel ahead of it.
    (this.#cursor || isPlainQuery(this.#query) ? Promise.resolve() : connection.flush()).then(submit, done);
  }

  #submit(connection: PgConnection, done: (error?: Error) => void): void {
    this.#connection = connection;
    const client = connection.native;
    const socket = socketOf(client);
    // Its events and callbacks all start from the socket, and must find their user's scope.
    const emit = Reflect.get(socket, 'emit') as (...args: unknown[]) => boolean;
    socket.emit = (...args: unknown[]): boolean => this.#context.runInAsyncScope(emit, socket, ...args);

    let failure: Error | undefined;
    let finished = false;
    const finish = (): void => {
      if (finished) return;
      finished = true;
      socket.emit = emit;
      client.off('drain', finish);
      if (this.#cursor) detachCursor(this.#cursor);
      nextTick(done, failure);
    };
    intercept(this.#query, 'handleError', (_, handleError, args) => {
      if (!this.#closed) failure ??= args[0] as Error;
      checkTimeout(connection, args[0] as Error);
      setImmediate(() => finished || connection.whenReady(finish));
      return this.#context.runInAsyncScope(handleError, undefined, ...args);
    });
    connection.send(() => {
      try {
        connection.callAs(this.#caller, () => client.query(this.#query));
        client.on('drain', finish);
      } catch (error) {
        connection.observer.onLost(error as Error);
        nextTick(() => this.#query.handleError(error as Error));
      }
    });
  }

  settle(error: Error | undefined): void {
    // Once submitted, pg reports to it.
    const reason = error ?? this.#closed;
    if (reason && !this.#connection) this.#context.runInAsyncScope(() => this.#query.handleError(reason));
  }

  stall(): number | undefined {
    if (!this.#connection || !this.#awaitsUser()) return undefined;
    const socket = socketOf(this.#connection.native);
    return socket.bytesRead + socket.bytesWritten;
  }

  #awaitsUser(): boolean {
    if (this.#cursor) return cursorAwaitsReader(this.#cursor);
    const stream = this.#query as Partial<Readable & Writable>;
    if (stream.write) return !stream.writableEnded && !stream.writableCorked && !stream.writableNeedDrain;
    return (
      stream.read !== undefined &&
      (stream.destroyed || stream.readableLength! > 0 || stream.readableFlowing === null)
    );
  }

  close(reason: Error): void {
    if (this.#closed) return;
    this.#closed = reason;
    if (!this.#connection || isPlainQuery(this.#query)) return;
    if (this.#cursor) return failCursor(this.#query, this.#cursor, reason);
    // A COPY cannot be left half done. Its owner may be gone, so the error must not go unhandled.
    (this.#query as Partial<Readable>).on?.('error', () => {});
    this.#connection.observer.onLost(reason);
  }
}
