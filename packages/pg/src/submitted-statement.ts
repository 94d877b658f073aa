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
import { checkTimeout, textOf } from './query-statement';

/** A cursor, stream or `pg.Query`, which talks to its user itself. */
export class SubmittedStatement implements Statement<Client> {
  readonly text: string | undefined;
  readonly #query: Submittable;
  readonly #cursor: Cursor | undefined;
  readonly #caller: Caller;
  readonly #context = new AsyncResource('TransactionScopeQuery');
  #connection: PgConnection | undefined;
  #closed: Error | undefined;
  #failure: Error | undefined;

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

    const hasOwnCallback = this.#query.callback !== undefined;
    let finished = false;
    const finish = (): void => {
      if (finished) return;
      finished = true;
      socket.emit = emit;
      if (this.#cursor) detachCursor(this.#cursor);
      // pg stops the timer of `query_timeout` in a callback that a cursor never calls.
      if (!hasOwnCallback) (this.#query.callback as (() => void) | undefined)?.();
      nextTick(done, this.#failure);
    };
    intercept(this.#query, 'handleError', (_, handleError, args) => {
      // The connection may be another's by now.
      if (finished) return undefined;
      if (!this.#closed) this.#failure ??= args[0] as Error;
      checkTimeout(connection, args[0] as Error);
      setImmediate(() => finished || connection.whenReady(finish));
      return this.#context.runInAsyncScope(handleError, undefined, ...args);
    });
    connection.sendStatement(isPlainQuery(this.#query) ? this.text : undefined, () => {
      try {
        connection.callAs(this.#caller, () => client.query(this.#query));
        // If pg has refused it, it says so a tick later.
        nextTick(() => connection.whenReady(finish));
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
    this.#caller.settled?.();
  }

  stall(): number | undefined {
    if (!this.#connection || !this.#awaitsUser()) return undefined;
    const socket = socketOf(this.#connection.native);
    // A reader that works through the stream's buffer is making progress too.
    return socket.bytesRead + socket.bytesWritten - ((this.#query as Partial<Readable>).readableLength ?? 0);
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
    // One that has failed is over, but for the server's last word.
    if (isPlainQuery(this.#query) || this.#failure) return;
    const stream = this.#query as Partial<Readable & Writable>;
    if (this.#cursor && this.#connection) failCursor(this.#query, this.#cursor, reason);
    // Its owner may be gone, so the error must not go unhandled.
    stream.on?.('error', () => {});
    if (!this.#connection) return;
    stream.destroy?.(reason);
    // A COPY to the client cannot be left half done.
    if (!this.#cursor && !stream.write) this.#connection.observer.onLost(reason);
  }
}
