import { AsyncResource } from 'node:async_hooks';
import type { Readable, Writable } from 'node:stream';
import type { Statement } from '../../sql/src/connection';
import { intercept } from '../../sql/src/intercept';
import type { PgConnection } from './connection';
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
} from './driver';

export type Callback = (error: Error | null | undefined, result?: unknown) => void;

/** Calls the real client on behalf of whichever handle the statement came through. */
export type Send = (connection: PgConnection, call: (client: Client) => void) => void;

/** After pg's `query_timeout` the statement still runs, and might be committed although its caller saw it fail. */
function checkTimeout(connection: PgConnection, error: Error): void {
  if (error.message === 'Query read timeout') connection.lose(error);
}

/** A query given as text or as a config object. */
export class QueryStatement implements Statement<PgConnection> {
  readonly #config: unknown;
  readonly #values: unknown;
  readonly #callback: Callback;
  readonly #send: Send;
  #result: unknown;

  constructor(config: unknown, values: unknown, callback: Callback, send: Send) {
    this.#config = config;
    this.#values = values;
    this.#callback = callback;
    this.#send = send;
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
      process.nextTick(done, error);
    };
    connection.send(() => {
      try {
        this.#send(connection, (client) => client.query(this.#config, this.#values, answer));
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
export class SubmittedStatement implements Statement<PgConnection> {
  readonly #query: Submittable;
  readonly #cursor: Cursor | undefined;
  readonly #send: Send;
  readonly #context = new AsyncResource('TransactionScopeQuery');
  #connection: PgConnection | undefined;
  #closed: Error | undefined;

  constructor(query: Submittable, send: Send) {
    this.#query = query;
    this.#send = send;
    this.#cursor = cursorOf(query);
    // pg-cursor takes no note of a close that comes before its turn.
    if (this.#cursor) {
      intercept(this.#cursor, 'close', (_, close, args) => {
        if (!this.#connection) this.#closed ??= new Error('The cursor was closed before it started.');
        return close(...args);
      });
    }
  }

  run(connection: PgConnection, done: (error?: Error) => void): void {
    const ready = this.#cursor || isPlainQuery(this.#query) ? Promise.resolve() : connection.begin();
    ready.then(
      () => connection.whenIdle(() => (this.#closed ? done() : this.#submit(connection, done))),
      done,
    );
  }

  #submit(connection: PgConnection, done: (error?: Error) => void): void {
    this.#connection = connection;
    const { client } = connection;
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
      process.nextTick(done, failure);
    };
    intercept(this.#query, 'handleError', (_, handleError, args) => {
      if (!this.#closed) failure ??= args[0] as Error;
      checkTimeout(connection, args[0] as Error);
      setImmediate(() => finished || connection.whenIdle(finish));
      return this.#context.runInAsyncScope(handleError, undefined, ...args);
    });
    connection.send(() => {
      try {
        this.#send(connection, (real) => real.query(this.#query));
        client.on('drain', finish);
      } catch (error) {
        connection.lose(error as Error);
        process.nextTick(() => this.#query.handleError(error as Error));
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
    const socket = socketOf(this.#connection.client);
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
    this.#connection.lose(reason);
  }
}
