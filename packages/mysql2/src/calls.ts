// Turns each command of a mysql2 connection into a statement or a command of a handle.
import { bindContext, createSlot, currentContext, intercept, nextTick } from '../../core/src/internal';
import { checkReadOnly, mysql, refuse } from '../../dialects/src/internal';
import type { Command as Control, ConnectionHandle, FindHandle } from '../../sql/src/internal';
import { type Command, hasBackslashEscapes, isOwnCall, kindOf, type Native, textOf } from './private-api';
import { answer, type Caller, CommandStatement } from './statement';

const OK = {
  fieldCount: 0,
  affectedRows: 0,
  insertId: 0,
  info: '',
  serverStatus: 3,
  warningStatus: 0,
  changedRows: 0,
};
const STATEMENTS = /^(?:Query|Prepare|Execute|CloseStatement|ChangeUser|ResetConnection)$/;

/** Whether a handle's transactions are read-only: all of them, and its next. */
const readOnly = new WeakMap<object, { session?: boolean | undefined; next?: boolean | undefined }>();

function takeReadOnly(handle: object): boolean | undefined {
  const { session, next } = readOnly.get(handle) ?? {};
  if (next !== undefined) readOnly.set(handle, { session });
  return (next ?? session) || undefined;
}

function control(handle: ConnectionHandle<Native>, command: Control, text: string): Promise<unknown> {
  const isForSession = /\bset\s+(?:session|local)\b/i.test(text);
  if (command.kind === 'setModes' && (isForSession || !handle.hasBegun)) {
    const { isolationLevel, readOnly: asked } = command.modes;
    if (asked !== undefined)
      readOnly.set(handle, { ...readOnly.get(handle), [isForSession ? 'session' : 'next']: asked });
    return handle.control({ ...command, modes: { isolationLevel } });
  }
  if (command.kind !== 'begin') return handle.control(command);
  const standing = takeReadOnly(handle);
  const modes = { ...command.modes, readOnly: command.modes.readOnly ?? standing };
  // The server commits the transaction that is open.
  return Promise.all([
    handle.hasBegun && handle.control({ kind: 'commit' }),
    handle.control({ ...command, modes }),
  ]);
}

function send(find: FindHandle<Native>, caller: Caller, commands: Command[]): void {
  const [command, kind] = [commands.at(-1)!, kindOf(commands.at(-1)!)];
  // Tidying up after the scope is harmless, and has nobody to tell.
  const reply = bindContext(
    (error?: Error) =>
      kind === 'CloseStatement' || nextTick(answer, command, error, error ? undefined : { ...OK }),
  );
  try {
    const handle = find();
    if (kind === 'ChangeUser' || kind === 'ResetConnection')
      refuse('A change of user or a reset, which would roll the transaction back,');
    const backslashes = hasBackslashEscapes(handle.session.connection?.native ?? caller.sample);
    const text = textOf(command) ?? 'DO 0';
    const parsed = mysql.parse(text, { backslashes, values: [command.values].flat() });
    if (parsed && parsed.kind !== 'effects')
      return void control(handle, parsed, text).then(() => reply(), reply);
    // One that uses a table is a transaction by itself.
    if (
      readOnly.has(handle) &&
      !handle.hasBegun &&
      /\b(?:from|insert|replace|update|load|call|execute)\b/i.test(text) &&
      takeReadOnly(handle)
    )
      checkReadOnly(text);
    handle.execute(new CommandStatement(commands, caller), parsed);
  } catch (error) {
    reply(error as Error);
  }
}

export type Route = (text: string | undefined, connection: Native) => FindHandle<Native> | undefined;

const callers = createSlot<Caller>();
/** `execute` adds two commands, which have to take one turn. */
const gathering = new WeakMap<Native, Command[]>();

export function callerOf(connection: Native, sample = connection): Caller {
  if (!callers.get(connection)) callers.set(connection, { connection, sample });
  return callers.get(connection)!;
}

/** Has each statement of a connection, or of all those of a class, ask `route`, which gives nothing to send it straight on. */
export function guard(target: Native, route: Route): void {
  const { addCommand } = target;
  function dispatch(connection: Native, commands: Command[]): void {
    const last = commands.at(-1)!;
    const find = route(textOf(last) ?? (STATEMENTS.test(kindOf(last)) ? undefined : 'select 1'), connection);
    if (find) return send(find, callerOf(connection), commands);
    // The socket knows no scope, or that of whoever opened it.
    if (last.onResult && currentContext()) last.onResult = bindContext(last.onResult);
    for (const it of commands) addCommand.call(connection, it);
  }
  intercept(target, 'addCommand', (connection, original, [command]) => {
    if (
      isOwnCall(connection) ||
      connection.config.isServer ||
      /^(?:ClientHandshake|Quit)$/.test(kindOf(command as Command))
    )
      return original(command);
    if (!gathering.get(connection)?.push(command as Command)) dispatch(connection, [command as Command]);
    return command;
  });
  intercept(target, 'execute', (connection, execute, args) => {
    if (gathering.has(connection)) return execute(...args);
    const commands: Command[] = [];
    gathering.set(connection, commands);
    try {
      return execute(...args);
    } finally {
      gathering.delete(connection);
      if (commands.length > 0) dispatch(connection, commands);
    }
  });
}
