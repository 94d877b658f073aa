// Decides, for each call into mssql, whether it goes to the ambient transaction or on to the driver.
import { AsyncResource } from 'node:async_hooks';
import {
  currentContext,
  intercept,
  InvalidOperationError,
  nextTick,
  watchForOldScopes,
} from '../../core/src/internal';
import {
  activeSandbox,
  type Control,
  choose,
  isEnlisting,
  isExcluded,
  Lease,
  outside,
  refuse,
  transactionAt,
} from '../../sql/src/internal';
import { type MssqlConnection, ownRequests } from './connection';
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
} from './driver';
import { sourceOf } from './instance';
import { RequestStatement } from './statement';
import { findControl, LEVELS, onlyReads, wordsOf } from './transaction-control';

const enlisted = new WeakSet<Parent>();
const classes = new Set<object>();
/** The `sql.Transaction`s and prepared statements that were opened inside a scope. */
const leases = new WeakMap<Parent, Lease<MssqlConnection>>();

function poolOf(child: Parent): Pool | undefined {
  while (child.parent) child = child.parent;
  for (const prototype of classes)
    if (Object.prototype.isPrototypeOf.call(prototype, child)) interceptCalls(child as Pool);
  return enlisted.has(child) ? (child as Pool) : undefined;
}

const inTransaction = (pool: Pool): boolean => isEnlisting(currentContext()) && !isExcluded(pool);

function leaseFor(parent: Parent, pool: Pool, anonymous: boolean): Lease<MssqlConnection> {
  if (leases.has(parent)) return leases.get(parent)!;
  if (parent !== pool) {
    throw new InvalidOperationError(
      'CONNECTION_UNAVAILABLE',
      'This transaction or prepared statement was opened outside the scope. Open it inside.',
    );
  }
  const transaction = transactionAt(currentContext())!;
  const { database } = sourceOf(pool);
  return anonymous ? Lease.anonymous(database, transaction) : new Lease(database, transaction);
}

function connectThrough(pool: Pool, lease: Lease<MssqlConnection>): void {
  const { connect, starvation } = sourceOf(pool);
  lease.session.preferSource(connect, starvation);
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
    const [command] = args;
    const callback = args.at(-1) as Callback;
    const start = (done: Callback): unknown => original(...args.slice(0, -1), done);
    const unprepares = kind === 'procedure' && command === 'sp_unprepare';
    // The driver calls back from its socket, which knows no scope.
    if (!leases.has(parent) && (unprepares || !inTransaction(pool)))
      return start(AsyncResource.bind(callback));
    try {
      const lease = leaseFor(parent, pool, true);
      const text = kind === 'text' ? command : parent.statement;
      const words = typeof text === 'string' ? wordsOf(text) : '';
      const control = findControl(words);
      if (control && kind !== 'text') refuse('A prepared statement with transaction control in it');
      connectThrough(pool, lease);
      if (control) return answer(() => lease.control(control), callback, [], {}, []);
      return lease.execute(new RequestStatement(request, pool, !onlyReads(words), start, callback));
    } catch (error) {
      // Cleaning up after the scope is harmless, and must not hide the error that ended it.
      return nextTick(callback, unprepares ? null : error, [], {}, 0, []);
    }
  },

  transaction(own, kind, args, original) {
    const pool = poolOf(own);
    const callback = args.at(-1) as Callback;
    if (!pool) return original(...args);
    if (kind === 'begin' && !hasBegun(own)) leases.delete(own);
    const ours = kind === 'begin' ? !hasBegun(own) && inTransaction(pool) : hasBegun(own) && leases.has(own);
    if (!ours) return original(...args.slice(0, -1), AsyncResource.bind(callback));
    return answer(async () => {
      let control: Control = { kind: kind as 'commit' | 'rollback' };
      if (kind === 'begin') {
        // mssql's default, READ COMMITTED, is no request for a level.
        const isolationLevel = LEVELS[((args[0] ?? own.isolationLevel) as number) - 1];
        if (!isolationLevel) throw new RangeError('Invalid isolation level.');
        control = { kind, modes: args[0] || isolationLevel !== 'ReadCommitted' ? { isolationLevel } : {} };
        leases.set(own, leaseFor(pool, pool, false));
      }
      const lease = leases.get(own)!;
      connectThrough(pool, lease);
      markBegun(own, kind === 'begin');
      const ending = lease.control(control);
      if (kind !== 'begin') lease.close();
      await ending.catch((error: unknown) => {
        // After a failed commit, the usual next call is rollback, which must not hide that error.
        markBegun(own, kind === 'commit');
        lease.close();
        if (kind !== 'rollback') throw error;
      });
    }, callback);
  },

  prepare(statement) {
    const pool = poolOf(statement);
    leases.delete(statement);
    if (!pool || (!inTransaction(pool) && !leases.has(statement.parent!))) return false;
    leases.set(statement, leaseFor(statement.parent!, pool, true));
    return true;
  },
};

export function enlistPool(pool: Pool): void {
  interceptCalls(pool);
  choose(pool, 'enlist');
}

export const excludePool = (pool: Pool): void => choose(pool, 'exclude');

function interceptCalls(pool: Pool): void {
  if (enlisted.has(pool)) return;
  watchForOldScopes();
  interceptDriver(pool, hooks);
  enlisted.add(pool);
  // Sockets must not keep the context of the scope that caused them to be opened.
  for (const name of ['release', 'emit'] as const)
    intercept(pool, name, (_, original, args) => outside(() => original(...args)));
  intercept(pool, 'close', (_, original, args) => {
    activeSandbox?.leave(sourceOf(pool).connect);
    return original(...args);
  });
  intercept(pool, 'acquire', (_, original, args) => {
    const context = currentContext();
    const [requester, callback] = args as [Parent, Callback | undefined];
    if (!context || (context.transaction && !isExcluded(pool)) || !callback) return original(...args);
    const done = AsyncResource.bind(callback);
    const request = outside(() => original(requester)) as Promise<Tedious>;
    sourceOf(pool)
      .starvation.watch(context, request, (tedious) => void pool.release(tedious))
      .then(
        (tedious) => nextTick(done, null, tedious, pool.config),
        (error: Error) => nextTick(done, error),
      );
    return pool;
  });
}

/** Enlists each pool of the class at its first use, pools that exist already included. */
export function enlistPoolClass(sample: Pool): void {
  watchForOldScopes();
  interceptDriver(sample, hooks);
  classes.add(Object.getPrototypeOf(sample) as object);
}
