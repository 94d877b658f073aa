import { AsyncResource } from 'node:async_hooks';
import type { Readable, Writable } from 'node:stream';
import { intercept, nextTick, setImmediate } from '../../core/src/internal';
import type { Statement } from '../../sql/src/internal';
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
import type { Source } from './source';

export type Callback = (error: Error | null | undefined, result?: unknown) => void;

/** The pool, handle or client that a statement came through. */
export interface Sender {
  /** The pool whose settings the statement needs. */
  readonly source?: Source | undefined;
  /** Who is given the server's notices, besides the real client. */
  readonly audience?: Client;
  /** Goes around the call of the real client. */
  around?(client: Client, call: () => void): void;
}

function callClient(sender: Sender, connection: PgConnection, call: () => void): void {
  connection.audience = sender.audience;
  connection.asEntered(sender.around ? () => sender.around!(connection.client, call) : call);
}

/** After pg's `query_timeout` the statement still runs, and might be committed although its caller saw it fail. */
function checkTimeout(connection: PgConnection, error: Error): void {
  if (error.message === 'Query read timeout') connection.lose(error);
}

/** A query given as text or as a config object. */
export class QueryStatement implements Statement<PgConnection> {
  readonly #config: unknown;
  readonly #text: unknown;
  readonly #values: unknown;
  readonly #callback: Callback;
  readonly #sender: Sender;
  #result: unknown;

  constructor(config: unknown, text: unknown, values: unknown, callback: Callback, sender: Sender) {
    this.#config = config;
    this.#text = text;
    this.#values = values;
    this.#callback = callback;
    this.#sender = sender;
  }

  seemsToOnlyRead(): boolean {
    return /^\s*(?:select|show|table)\b[^;]*;?\s*$/i.test(String(this.#text));
  }

  run(connection: PgConnection, done: (error?: Error) => void): void {
    const values = this.#values ?? (this.#config as { values?: unknown }).values;
    const entering = connection.enter(this.#sender.source, this.#text, values);
    if (entering) entering.then(() => this.#send(connection, done), done);
    else this.#send(connection, done);
  }

  #send(connection: PgConnection, done: (error?: Error) => void): void {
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
        callClient(this.#sender, connection, () =>
          connection.client.query(this.#config, this.#values, answer),
        );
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
  readonly #sender: Sender;
  readonly #context = new AsyncResource('TransactionScopeQuery');
  #connection: PgConnection | undefined;
  #closed: Error | undefined;

  constructor(query: Submittable, sender: Sender) {
    this.#query = query;
    this.#sender = sender;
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
    this.#prepare(connection).then(
      () => connection.whenIdle(() => (this.#closed ? done() : this.#submit(connection, done))),
      done,
    );
  }

  async #prepare(connection: PgConnection): Promise<void> {
    await connection.enter(this.#sender.source, (this.#cursor ?? this.#query).text);
    if (!this.#cursor && !isPlainQuery(this.#query)) await connection.begin();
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
      nextTick(done, failure);
    };
    intercept(this.#query, 'handleError', (_, handleError, args) => {
      if (!this.#closed) failure ??= args[0] as Error;
      checkTimeout(connection, args[0] as Error);
      setImmediate(() => finished || connection.whenIdle(finish));
      return this.#context.runInAsyncScope(handleError, undefined, ...args);
    });
    connection.send(() => {
      try {
        callClient(this.#sender, connection, () => client.query(this.#query));
        client.on('drain', finish);
      } catch (error) {
        connection.lose(error as Error);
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
