import { AsyncResource } from 'node:async_hooks';
import {
  type Context,
  currentContext,
  intercept,
  type Method,
  nextTick,
  runInContext,
  type Transaction,
} from '../../core/src/internal';
import { choose, isExcluded, isEnlisting, Lease, outside, transactionAt } from '../../sql/src/internal';
import type { PgConnection } from './connection';
import {
  checkPool,
  type Client,
  clientsOf,
  interceptPool,
  isSupported,
  type Pool,
  specimenOf,
} from './driver';
import { isSubmittable, query, withCallback } from './query';
import { Source } from './source';

const enlisted = new WeakMap<Pool, Record<'query' | 'connect', Method> & { source: Source }>();
let poolCount = 0;
/** The pool whose own method is calling the driver's right now. */
let delegating: Pool | undefined;

function driverMethod(pool: Pool, name: 'query' | 'connect'): Method {
  const method = pool[name];
  return (...args) => {
    delegating = pool;
    try {
      return method.apply(pool, args);
    } finally {
      delegating = undefined;
    }
  };
}

export function enlistPool(pool: Pool): Source {
  const source = interceptCalls(pool);
  choose(pool, 'enlist');
  return source;
}

export function excludePool(pool: Pool): void {
  choose(pool, 'exclude');
  if (isSupported(pool)) interceptCalls(pool);
}

/** Makes `pool.query` and `pool.connect` follow the ambient transaction. */
function interceptCalls(pool: Pool): Source {
  if (enlisted.has(pool)) return enlisted.get(pool)!.source;
  checkPool(pool);
  const connect = driverMethod(pool, 'connect');
  const plainQuery = driverMethod(pool, 'query');
  const source = new Source({
    name: `PostgreSQL pool ${++poolCount}`,
    clientPrototype: pool.Client.prototype,
    capacity: () => pool.options.max,
    socketFactory: () => pool.options.stream,
    specimen: () => specimenOf(pool),
    hasSetUp: () => Boolean(pool.options.onConnect) || pool.listenerCount('connect') > 0,
    preparesEachUse: () => Boolean(pool.options.verify) || pool.listenerCount('acquire') > 0,
    isExcluded: () => isExcluded(pool),
    take: connect,
    giveBack: (client, discard) => client.release(discard),
  });
  const transactionOf = (context: Context | undefined): Transaction => {
    const transaction = transactionAt(context)!;
    if (pool.ending && !transaction.enlist(source.databaseFor(transaction)).session.connection)
      throw new Error('Cannot use a pool after calling end on the pool');
    return transaction;
  };
  watchClients(pool, source);

  intercept(pool, 'query', (_, __, args) => {
    const context = currentContext();
    if (!isEnlisting(context) || isExcluded(pool) || typeof args[0] === 'function')
      return plainQuery(...args);
    const findLease = (): Lease<PgConnection> => {
      const transaction = transactionOf(context);
      return Lease.anonymous(source.databaseFor(transaction), transaction);
    };
    if (!isSubmittable(args[0])) return query(findLease, source, args);
    return withCallback(
      args.find((arg) => typeof arg === 'function'),
      (done) => query(findLease, source, [args[0], done]),
    );
  });

  intercept(pool, 'connect', (_, __, [callback]) => {
    const context = currentContext();
    if (!context && !isEnlisting(context)) {
      // The pool calls back from wherever a client was released, which may be inside a scope.
      return connect(
        callback &&
          ((...results: unknown[]) => runInContext(undefined, () => (callback as Method)(...results))),
      );
    }
    const take = async (): Promise<Client> => {
      if (isEnlisting(context) && !isExcluded(pool)) transactionOf(context);
      return source.acquire(context);
    };
    if (!callback) return take();
    const done = AsyncResource.bind(callback as Method);
    take().then(
      (client) => nextTick(done, undefined, client, client.release.bind(client)),
      (error: Error) => nextTick(done, error, undefined, () => {}),
    );
    return undefined;
  });

  intercept(pool, 'end', (_, end, args) => {
    source.closing();
    return end(...args);
  });
  enlisted.set(pool, { source, query: pool.query.bind(pool), connect: pool.connect.bind(pool) });
  return source;
}

/** Enlists each pool of the class at its first use. */
export function enlistPoolClass(prototype: Pool): void {
  for (const name of ['query', 'connect'] as const) {
    intercept(prototype, name, (pool, original, args) => {
      // A reference bound before the pool was enlisted arrives here too, and is sent round by its own methods.
      if (delegating === pool) {
        delegating = undefined;
        return original(...args);
      }
      // Such a pool, of pg-native for one, is none of our business until a scope uses it.
      if (!enlisted.has(pool) && !isSupported(pool) && (isExcluded(pool) || !isEnlisting(currentContext())))
        return original(...args);
      interceptCalls(pool);
      return enlisted.get(pool)![name](...args);
    });
  }
}

/** Keeps scopes out of the pool's sockets and events, and follows each client in and out of the pool. */
function watchClients(pool: Pool, source: Source): void {
  for (const { client, checkedOut } of clientsOf(pool)) source.track(client, checkedOut ? 'out' : 'idle');
  interceptPool(pool, {
    opening: (open) => source.track(outside(open), 'new'),
    releasing: (client, release) => source.release(client, release),
  });
  intercept(pool, 'emit', (_, emit, args) => {
    if (args[0] === 'acquire') source.track(args[1] as Client, 'out');
    return outside(() => emit(...args));
  });
}
