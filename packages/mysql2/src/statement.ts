import { AsyncResource } from 'node:async_hooks';
import { nextTick } from '../../core/src/internal';
import type { Statement } from '../../sql/src/internal';
import type { MysqlConnection } from './connection';
import {
  asOwn,
  bindStatement,
  type Callback,
  type Command,
  isPaused,
  kindOf,
  type Native,
  silence,
  textOf,
  watchStream,
} from './private-api';

/** The proxy or real connection that a command came through. */
export interface Caller {
  readonly connection: Native;
  /** A real connection of its pool, or itself. */
  readonly sample: Native;
  /** The connection that one of its statements is running on. */
  runsOn?: Native | undefined;
}

/** Gives a command's caller its outcome, in either of mysql2's ways. */
export function answer(command: Command, error: Error | null | undefined, ...results: unknown[]): void {
  if (command.onResult) command.onResult(error ?? null, ...results);
  else if (error) command.emit('error', error);
  command.emit('end');
}

/** A command, and the prepare that `execute` puts ahead of it. */
export class CommandStatement implements Statement<Native> {
  readonly text: string;
  readonly stall?: () => number | undefined;
  readonly #command: Command;
  /** Its own ways to answer. One that is given up keeps ours, which go nowhere. */
  readonly #given: Command;
  readonly #prepare: Command | undefined;
  readonly #caller: Caller;
  readonly #context = new AsyncResource('TransactionScopeQuery');
  #native: Native | undefined;
  #results: unknown[] = [];
  #events = 0;
  #closed: Error | undefined;

  constructor(commands: Command[], caller: Caller) {
    [this.#command, this.#prepare] = [commands.at(-1)!, commands.at(-2)];
    this.#given = {
      onResult: this.#command.onResult,
      emit: this.#command.emit.bind(this.#command),
    } as Command;
    this.#caller = caller;
    watchStream(this.#command);
    this.text = textOf(this.#command) ?? '';
    if (!this.#command.onResult)
      this.stall = () => (this.#native && isPaused(this.#native) ? this.#events : undefined);
  }

  run(connection: MysqlConnection, done: (error?: Error) => void): void {
    const send = async (): Promise<Error | undefined> => {
      if (this.#closed) return undefined;
      this.#native = this.#caller.runsOn = connection.native;
      const error =
        (this.#prepare && (await this.#send(this.#prepare, connection))) ??
        (await this.#send(this.#command, connection));
      this.#native = this.#caller.runsOn = connection.onLost = undefined;
      return error;
    };
    connection
      .run(this.text, this.#caller, send)
      .then((error) => done(this.#closed ? undefined : error), done);
  }

  /** Lets rows through as they come, and keeps the outcome back. */
  #send(command: Command, connection: MysqlConnection): Promise<Error | undefined> {
    const { onResult } = command;
    const emit = Reflect.get(command, 'emit') as (...args: unknown[]) => boolean;
    return new Promise((resolve) => {
      // It is over once it has ended and answered, in either order. After a timeout or a fatal error it never ends.
      let awaited = onResult ? 2 : 1;
      let failure: Error | undefined;
      const finish = (): void => {
        if (awaited <= 0) Object.assign(command, { onResult, emit });
        resolve(failure);
      };
      const note: Callback = (error, ...results) => {
        failure ??= error ?? undefined;
        this.#results = results;
        if (command === this.#prepare && !error) onResult!(null, ...results);
        if (--awaited <= 0 || 'errorno' in (error ?? {}) || (error as { fatal?: boolean } | null)?.fatal)
          finish();
      };
      const onLost = (error: Error): void => ((failure ??= error), finish());
      const relay = (event: string | symbol, ...args: unknown[]): boolean => {
        this.#events++;
        if (event === 'error' && 'errorno' in (failure ??= args[0] as Error)) finish();
        if (event === 'end' && --awaited <= 0) finish();
        // Events come from the socket, and must find their listener's scope.
        return (
          event !== 'error' &&
          event !== 'end' &&
          !this.#closed &&
          this.#context.runInAsyncScope(emit, command, event, ...args)
        );
      };
      connection.onLost = onLost;
      command.onResult = onResult && note;
      command.emit = relay;
      asOwn(connection.native, () => connection.native.addCommand(command));
    });
  }

  settle(error: Error | undefined): void {
    const [command, given] = [this.#command, this.#closed ?? error];
    const results = given
      ? []
      : kindOf(command) === 'Prepare'
        ? [bindStatement(this.#results[0] as object, this.#caller.connection)]
        : this.#results;
    this.#context.runInAsyncScope(nextTick, undefined, answer, this.#given, given, ...results);
  }

  close(reason: Error): void {
    this.#closed ??= reason;
    silence(this.#command);
    // Left to run out unseen.
    this.#native?.resume();
  }
}
