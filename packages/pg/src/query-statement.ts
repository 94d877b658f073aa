import { nextTick } from '../../core/src/internal';
import type { Statement } from '../../sql/src/internal';
import type { Caller, PgConnection } from './connection';
import type { Client } from './private-api';

export type Callback = (error: Error | null | undefined, result?: unknown) => void;

export function textOf(config: unknown): string | undefined {
  const text: unknown = typeof config === 'object' ? (config as { text?: unknown } | null)?.text : config;
  return typeof text === 'string' ? text : undefined;
}

/** After pg's `query_timeout` the statement still runs, and might be committed although its caller saw it fail. */
export function checkTimeout(connection: PgConnection, error: Error): void {
  if (error.message === 'Query read timeout') connection.observer.onLost(error);
}

/** A query given as text or as a config object. */
export class QueryStatement implements Statement<Client> {
  readonly text: string | undefined;
  readonly pipelines = true;
  readonly #config: unknown;
  #values: unknown;
  #isSent = false;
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

  /** pg would have read them by now, and the caller is free to change them. */
  keepValues(read: (values: unknown) => unknown): void {
    if (!this.#isSent) this.#values = read(this.#values ?? (this.#config as { values?: unknown }).values);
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
    connection.sendStatement(this.text, () => {
      this.#isSent = true;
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
    this.#caller.settled?.();
  }
}
