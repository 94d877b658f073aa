// pg's own pool, which is that of the pg-pool package.
import {
  applyInContext,
  beneath,
  bindContext,
  type Context,
  currentContext,
  defineMethod,
  inContext,
  intercept,
  type Method,
  nextTick,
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
import { takeThrough } from './own-connect';
import { guardVercelPool, keepOffHttp } from './over-http';
import {
  addressOf,
  checkPool,
  type Client,
  clientsOf,
  interceptPool,
  isOfPoolQuery,
  isPoolQuery,
  isSupported,
  lendToPoolQuery,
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
    acquire: (done) => takeThrough(connect, done as Method),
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

function queryInScope(pool: Pool, context: Context | undefined, args: unknown[]): unknown {
  const find = (): ConnectionHandle<Client> => sourceOf(pool).poolHandle(transactionFor(pool, context));
  if (!isSubmittable(args[0])) return query(find, {}, args);
  return withCallback(
    args.find((arg) => typeof arg === 'function'),
    (done) => query(find, {}, [args[0], done]),
  );
}

function connectInScope(pool: Pool, context: Context | undefined, callback: unknown): unknown {
  if (enlists(pool, context) && isOfPoolQuery(callback))
    return lendToPoolQuery(callback as Method, (...args) => queryInScope(pool, context, args));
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
}

// Each sends a call that is in no scope straight on, so it does no harm for a call to pass one twice.
const routes: Record<'query' | 'connect', (pool: Pool, original: Method, args: unknown[]) => unknown> = {
  query(pool, original, args) {
    const context = currentContext();
    // A subclass's `query`, or a wrapper, has to run. What it passes on arrives at `connect`.
    const isDirect = enlists(pool, context) && typeof args[0] !== 'function' && isPoolQuery(original);
    return isDirect ? queryInScope(pool, context, args) : original.apply(pool, args);
  },

  connect(pool, original, { 0: callback }) {
    const context = currentContext();
    if (context !== router.outside && (context || !isExcluded(pool)))
      return connectInScope(pool, context, callback);
    // The pool calls back from wherever a client was released, which may be inside a scope.
    return original.call(pool, callback && inContext(context, callback as Method));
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
  const { emit } = pool as { emit: Method };
  defineMethod(pool, 'emit', function (...args) {
    if (args[0] === 'acquire') source.track(args[1] as Client, 'out');
    const isHeard = pool.listenerCount(args[0] as string) > 0;
    return isHeard ? applyInContext(router.outside, emit, this, args) : emit.apply(this, args);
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
  keepOffHttp(pool, () => enlists(pool, currentContext()));
  const [forQuery, forConnect] = [beneath(pool, 'query'), beneath(pool, 'connect')];
  defineMethod(pool, 'query', function (...args) {
    return routes.query(this, forQuery.query, args);
  });
  defineMethod(pool, 'connect', function (...args) {
    return routes.connect(this, forConnect.connect, args);
  });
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
    const original = prototype[name];
    defineMethod(prototype, name, function (...args) {
      // Such a pool, of pg-native for one, is none of our business until a scope uses it.
      if (!sources.has(this) && !isSupported(this) && !enlists(this, currentContext()))
        return original.apply(this, args);
      sourceOf(this);
      return routes[name](this, original, args);
    });
  }
}
