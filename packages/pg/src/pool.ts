// pg's own pool, which is that of the pg-pool package.
import {
  bindContext,
  type Context,
  currentContext,
  intercept,
  type Method,
  nextTick,
  runInContext,
  type Transaction,
} from '../../core/src/internal';
import {
  choose,
  type ConnectionHandle,
  isExcluded,
  ManagedPool,
  outside,
  type Pool as SqlPool,
  router,
} from '../../sql/src/internal';
import { pgDriver } from './driver';
import { openApart } from './open-apart';
import { guardVercelPool } from './over-http';
import {
  addressOf,
  checkPool,
  type Client,
  clientsOf,
  interceptPool,
  isSupported,
  type Pool,
  templateOf,
} from './private-api';
import { addRelease } from './proxy';
import { isSubmittable, query, withCallback } from './query';

const sources = new WeakMap<Pool, ManagedPool<Client>>();
let poolCount = 0;

function describePool(pool: Pool): SqlPool<Client> {
  const connect = pool.connect.bind(pool);
  let address: string | undefined;
  return {
    name: `PostgreSQL pool ${++poolCount}`,
    library: pool,
    get max() {
      return pool.options.max;
    },
    get address() {
      return (address ??= addressOf(templateOf(pool)));
    },
    get connector() {
      return pool.options.stream;
    },
    get hooks() {
      return {
        onCreate: Boolean(pool.options.onConnect) || pool.listenerCount('connect') > 0,
        onAcquire: Boolean(pool.options.verify) || pool.listenerCount('acquire') > 0,
      };
    },
    acquire: connect,
    release: (client, discard) => client.release(discard),
    openApart: () => openApart(new pool.Client(pool.options), pool.options.onConnect),
  };
}

function transactionFor(pool: Pool, context: Context | undefined): Transaction {
  const transaction = router.transactionAt(context)!;
  if (pool.ending && !transaction.enlist(sourceOf(pool).hostIn(transaction)).session.connection)
    throw new Error('Cannot use a pool after calling end on the pool');
  return transaction;
}

const enlists = (pool: Pool, context: Context | undefined): boolean =>
  router.isEnlisting(context) && !isExcluded(pool);

// Each sends a call that is in no scope straight on, so it does no harm for a call to pass one twice.
const routes: Record<'query' | 'connect', (pool: Pool, original: Method, args: unknown[]) => unknown> = {
  query(pool, original, args) {
    const context = currentContext();
    if (!enlists(pool, context) || typeof args[0] === 'function') return original(...args);
    const find = (): ConnectionHandle<Client> => sourceOf(pool).poolHandle(transactionFor(pool, context));
    if (!isSubmittable(args[0])) return query(find, {}, args);
    return withCallback(
      args.find((arg) => typeof arg === 'function'),
      (done) => query(find, {}, [args[0], done]),
    );
  },

  connect(pool, original, [callback]) {
    const context = currentContext();
    if (context === router.outside || (!context && isExcluded(pool))) {
      // The pool calls back from wherever a client was released, which may be inside a scope.
      return original(
        callback &&
          ((...results: unknown[]) => runInContext(context, () => (callback as Method)(...results))),
      );
    }
    const take = async (): Promise<Client> => {
      if (enlists(pool, context)) transactionFor(pool, context);
      return addRelease(await sourceOf(pool).acquire(context));
    };
    if (!callback) return take();
    const done = bindContext(callback as Method);
    take().then(
      (client) => nextTick(done, undefined, client, client.release),
      (error: Error) => nextTick(done, error, undefined, () => {}),
    );
    return undefined;
  },
};

const sourceOf = (pool: Pool): ManagedPool<Client> => sources.get(pool) ?? createSource(pool);

/** Makes the pool follow the ambient transaction, keeps scopes out of its sockets and events, and watches its clients. */
function createSource(pool: Pool): ManagedPool<Client> {
  checkPool(pool);
  const source = new ManagedPool(pgDriver, describePool(pool), () => isExcluded(pool));
  sources.set(pool, source);
  for (const { client, checkedOut } of clientsOf(pool)) source.track(client, checkedOut ? 'out' : 'idle');
  interceptPool(pool, {
    opening: (open) => source.track(outside(open), 'new'),
    releasing: (client, release) => source.whenFree(client, release),
  });
  intercept(pool, 'emit', (_, emit, args) => {
    if (args[0] === 'acquire') source.track(args[1] as Client, 'out');
    return pool.listenerCount(args[0] as string) > 0 ? outside(() => emit(...args)) : emit(...args);
  });
  intercept(pool, 'end', (_, end, [callback]) =>
    withCallback(
      callback,
      (done) =>
        void source.close(end).then(
          () => nextTick(done),
          (error: Error) => nextTick(done, error),
        ),
    ),
  );
  guardVercelPool(pool);
  intercept(pool, 'query', routes.query);
  intercept(pool, 'connect', routes.connect);
  return source;
}

export function enlistPool(pool: Pool): ManagedPool<Client> {
  const source = sourceOf(pool);
  choose(pool, 'enlist');
  return source;
}

export function excludePool(pool: Pool): void {
  choose(pool, 'exclude');
  if (isSupported(pool)) sourceOf(pool);
}

/** Enlists each pool of the class at its first use. A method that was bound before then goes on arriving here. */
export function enlistPoolClass(prototype: Pool): void {
  for (const name of ['query', 'connect'] as const) {
    intercept(prototype, name, (pool, original, args) => {
      // Such a pool, of pg-native for one, is none of our business until a scope uses it.
      if (!sources.has(pool) && !isSupported(pool) && !enlists(pool, currentContext()))
        return original(...args);
      sourceOf(pool);
      return routes[name](pool, original, args);
    });
  }
}
