import {
  bindContext,
  currentContext,
  InvalidOperationError,
  type Method,
  nextTick,
  inContext,
  type Context,
  unobserved,
} from '../../core/src/internal';
import { postgres } from '../../dialects/src/internal';
import type { Command, FindHandle } from '../../sql/src/internal';
import type { Caller } from './connection';
import { type Client, isPlainQuery, readValues, type Submittable } from './private-api';
import { type Callback, QueryStatement, textOf } from './query-statement';
import { SubmittedStatement } from './submitted-statement';

const TAGS: Partial<Record<Command['kind'], string>> = {
  begin: 'BEGIN',
  commit: 'COMMIT',
  setModes: 'SET',
  rollbackTo: 'ROLLBACK',
};

/** Gives pg's two calling styles to `start`: the callback, in its passer's context, or else a promise. */
export function withCallback(
  callback: unknown,
  start: (callback: Callback) => void,
): Promise<unknown> | undefined {
  if (typeof callback === 'function') return void start(bindContext(callback as Callback));
  if (callback) throw new TypeError('callback is not a function');
  return unobserved(() =>
    new Promise((resolve, reject) =>
      start((error, result) => (error ? reject(error) : resolve(result))),
    ).catch(locate),
  );
}

/** As pg does, leads a server error's stack back to the code that awaits it. */
function locate(error: Error): never {
  if ('severity' in error) Error.captureStackTrace(error);
  throw error;
}

export function isSubmittable(config: unknown): config is Submittable {
  return typeof (config as Partial<Submittable> | undefined)?.submit === 'function';
}

function callbackIn(this: Context, arg: unknown): unknown {
  return typeof arg === 'function' ? inContext(this, arg as Method) : arg;
}

/** For `client.query` past every transaction. The socket knows no scope, so the callback is given its passer's. */
export function directArguments(args: unknown[]): unknown[] {
  const context = currentContext();
  return !context || isSubmittable(args[0]) ? args : args.map(callbackIn, context);
}

/** Getters included: the caller may reuse its object before the statement's turn comes. */
function copyOf(config: object): object {
  const prototype = Object.getPrototypeOf(config) as object | null;
  const isPlain =
    prototype === Object.prototype &&
    Object.getOwnPropertyNames(config).length === Object.keys(config).length;
  return isPlain
    ? { ...config }
    : (Object.create(prototype, Object.getOwnPropertyDescriptors(config)) as object);
}

/** `client.query`, in all its forms, inside a transaction. */
export function query(find: FindHandle<Client>, caller: Caller, args: unknown[]): unknown {
  const { 0: config, 1: second, 2: third } = args;
  if (config === null || config === undefined)
    throw new TypeError('Client was passed a null or undefined query');
  const values = typeof second === 'function' ? undefined : second;
  const given = third ?? (typeof second === 'function' ? second : undefined);
  if (isSubmittable(config)) return submit(find, caller, config, given);

  const own = (typeof config === 'object' ? copyOf(config) : config) as {
    values?: unknown;
    callback?: unknown;
  };
  const text = textOf(own);
  return withCallback(given ?? own.callback, (callback) => {
    try {
      const handle = find();
      const parsed = postgres.parse(text ?? '', values ?? own.values);
      if (!parsed || parsed.kind === 'effects') {
        const statement = new QueryStatement(own, text, values, callback, caller);
        handle.execute(statement, parsed);
        return statement.keepValues((it) => readValues(it, handle.source.pool.library));
      }
      const command = TAGS[parsed.kind] ?? parsed.kind.toUpperCase();
      handle.control(parsed).then(
        () => nextTick(callback, null, { command, rowCount: null, oid: null, rows: [], fields: [] }),
        (error: Error) => nextTick(callback, error),
      );
    } catch (error) {
      nextTick(callback, error);
    }
  });
}

function submit(
  find: FindHandle<Client>,
  caller: Caller,
  submittable: Submittable,
  callback: unknown,
): Submittable {
  if (callback) submittable.callback ??= callback;
  const statement = new SubmittedStatement(submittable, caller);
  try {
    const handle = find();
    const parsed = postgres.parse(statement.text ?? '', (submittable.cursor ?? submittable).values);
    if (parsed && parsed.kind !== 'effects')
      throw new InvalidOperationError(
        'STATEMENT_REFUSED',
        'Inside a scope, send transaction control as text, not as a query object.',
      );
    if (isPlainQuery(submittable))
      submittable.values = readValues(submittable.values, handle.source.pool.library);
    handle.execute(statement, parsed);
  } catch (error) {
    nextTick(() => statement.settle(error as Error));
  }
  return submittable;
}
