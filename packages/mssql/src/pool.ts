// Decides, for each call into mssql, whether it goes to the ambient transaction or on to the driver.
import { AsyncResource } from 'node:async_hooks';
import { currentContext, intercept, nextTick, watchForOldScopes } from '../../core/src/internal';
import { refuse, SQL_SERVER_LEVELS, sqlServer } from '../../dialects/src/internal';
import {
  choose,
  type Command,
  type ConnectionHandle,
  DataSource,
  isExcluded,
  outside,
  router,
  unavailable,
} from '../../sql/src/internal';
import { ownRequests } from './connection';
import { describePool, mssqlDriver } from './driver';
import {
  type Callback,
  hasBegun,
  type Hooks,
  interceptDriver,
  markBegun,
  type Parent,
  parentOf,
  type Pool,
  type Tedious,
} from './private-api';
import { RequestStatement } from './statement';

const sources = new WeakMap<Parent, DataSource<Tedious>>();
const classes = new Set<object>();
/** The `sql.Transaction`s and prepared statements that were opened inside a scope. */
const handles = new WeakMap<Parent, ConnectionHandle<Tedious>>();

function poolOf(child: Parent): Pool | undefined {
  while (child.parent) child = child.parent;
  for (const prototype of classes)
    if (Object.prototype.isPrototypeOf.call(prototype, child)) sourceOf(child as Pool);
  return sources.has(child) ? (child as Pool) : undefined;
}

const enlists = (pool: Pool): boolean => router.isEnlisting(currentContext()) && !isExcluded(pool);

function handleFor(parent: Parent, pool: Pool): ConnectionHandle<Tedious> {
  if (handles.has(parent)) return handles.get(parent)!;
  if (parent !== pool)
    throw unavailable('This transaction or prepared statement was opened outside the scope. Open it inside.');
  return sourceOf(pool).poolHandle(router.transactionAt(currentContext())!);
}

function answer(step: () => Promise<void>, callback: Callback, ...results: unknown[]): void {
  const bound = AsyncResource.bind(callback);
  (async () => step())().then(
    () => nextTick(bound, null, ...results),
    (error: Error) => nextTick(bound, error),
  );
}

const hooks: Hooks = {
  request(request, kind, args, original) {
    const pool = ownRequests.has(request) ? undefined : poolOf(parentOf(request) ?? request);
    if (!pool) return original(...args);
    const parent = parentOf(request)!;
    const callback = args.at(-1) as Callback;
    const start = (done: Callback): unknown => original(...args.slice(0, -1), done);
    const unprepares = kind === 'procedure' && args[0] === 'sp_unprepare';
    // The driver calls back from its socket, which knows no scope.
    if (!handles.has(parent) && (unprepares || !enlists(pool))) return start(AsyncResource.bind(callback));
    try {
      const handle = handleFor(parent, pool);
      const given = kind === 'text' ? args[0] : parent.statement;
      const text = typeof given === 'string' ? given : undefined;
      const command = sqlServer.parse(text ?? '') as Command | undefined;
      if (command && kind !== 'text') refuse('A prepared statement with transaction control in it');
      if (command) return answer(() => handle.control(command), callback, [], {}, []);
      return handle.execute(new RequestStatement(request, pool, text, start, callback));
    } catch (error) {
      // Cleaning up after the scope is harmless, and must not hide the error that ended it.
      return nextTick(callback, unprepares ? null : error, [], {}, 0, []);
    }
  },

  transaction(own, kind, args, original) {
    const pool = poolOf(own);
    const callback = args.at(-1) as Callback;
    if (!pool) return original(...args);
    if (kind === 'begin' && !hasBegun(own)) handles.delete(own);
    const ours = kind === 'begin' ? !hasBegun(own) && enlists(pool) : hasBegun(own) && handles.has(own);
    if (!ours) return original(...args.slice(0, -1), AsyncResource.bind(callback));
    return answer(async () => {
      let command: Command = { kind: kind as 'commit' | 'rollback' };
      if (kind === 'begin') {
        // mssql's default, READ COMMITTED, is no request for a level.
        const isolationLevel = SQL_SERVER_LEVELS[((args[0] ?? own.isolationLevel) as number) - 1];
        if (!isolationLevel) throw new RangeError('Invalid isolation level.');
        command = { kind, modes: args[0] || isolationLevel !== 'ReadCommitted' ? { isolationLevel } : {} };
        handles.set(own, router.createHandle(sourceOf(pool), router.transactionAt(currentContext())!));
      }
      const handle = handles.get(own)!;
      markBegun(own, kind === 'begin');
      const ending = handle.control(command);
      if (kind !== 'begin') handle.release();
      await ending.catch((error: unknown) => {
        // After a failed commit, the usual next call is rollback, which must not hide that error.
        markBegun(own, kind === 'commit');
        handle.release();
        if (kind !== 'rollback') throw error;
      });
    }, callback);
  },

  prepare(statement) {
    const pool = poolOf(statement);
    handles.delete(statement);
    if (!pool || (!enlists(pool) && !handles.has(statement.parent!))) return false;
    handles.set(statement, handleFor(statement.parent!, pool));
    return true;
  },
};

export function enlistPool(pool: Pool): DataSource<Tedious> {
  const source = sourceOf(pool);
  choose(pool, 'enlist');
  return source;
}

export const excludePool = (pool: Pool): void => choose(pool, 'exclude');

function sourceOf(pool: Pool): DataSource<Tedious> {
  if (sources.has(pool)) return sources.get(pool)!;
  const source = new DataSource(mssqlDriver, describePool(pool));
  interceptDriver(pool, hooks);
  sources.set(pool, source);
  // Sockets must not keep the context of the scope that caused them to be opened.
  for (const name of ['release', 'emit'] as const)
    intercept(pool, name, (_, original, args) => outside(() => original(...args)));
  intercept(pool, 'close', (_, close, [callback]) => {
    const closing = source.close(close);
    if (typeof callback !== 'function') return closing.then(() => pool);
    answer(() => closing, callback as Callback);
    return pool;
  });
  intercept(pool, 'acquire', (_, original, args) => {
    const context = currentContext();
    const [requester, callback] = args as [Parent, Callback | undefined];
    if (!context || (context.transaction && !isExcluded(pool)) || !callback) return original(...args);
    const done = AsyncResource.bind(callback);
    const request = outside(() => original(requester)) as Promise<Tedious>;
    source.starvation
      .watch(context, request, (tedious) => void pool.release(tedious))
      .then(
        (tedious) => nextTick(done, null, tedious, pool.config),
        (error: Error) => nextTick(done, error),
      );
    return pool;
  });
  return source;
}

/** Enlists each pool of the class at its first use, pools that exist already included. */
export function enlistPoolClass(sample: Pool): void {
  watchForOldScopes();
  interceptDriver(sample, hooks);
  classes.add(Object.getPrototypeOf(sample) as object);
}
