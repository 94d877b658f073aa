// mysql2's own pool.
import {
  bindContext,
  currentContext,
  defineMethod,
  intercept,
  type Method,
  nextTick,
  runInContext,
} from '../../core/src/internal';
import {
  choose,
  handleOf,
  isExcluded,
  ManagedPool,
  outside,
  Reservation,
  router,
} from '../../sql/src/internal';
import { mysqlDriver } from './driver';
import {
  classWith,
  type Command,
  connectionsOf,
  watchStream,
  sampleFor,
  destroy,
  isOfPoolQuery,
  isRemoved,
  type Native,
  openLike,
  type Pool,
  poolClassOf,
} from './private-api';

const sources = new WeakMap<Pool, ManagedPool<Native>>();
/** For each pool, a twin that lends the connection for one statement. */
const forOnes = new WeakMap<Pool, Pool>();
/** Each class's methods as they were. */
const originals = new WeakMap<Pool, Pick<Pool, 'getConnection' | 'releaseConnection'>>();

function deliver(taking: Promise<Native>, callback: Method): void {
  taking.then(
    (connection) => nextTick(callback, null, connection),
    (error: Error) => nextTick(callback, error),
  );
}

/** For `query` and `execute`, which take a connection on a later tick. */
function lendForOne(source: ManagedPool<Native>, callback: Method): void {
  const context = currentContext();
  const reservation = Reservation.at(context);
  runInContext(reservation ?? context, () =>
    deliver(source.acquireForPool(currentContext()), (...results) => {
      try {
        callback(...results);
      } finally {
        reservation?.release();
      }
    }),
  );
}

const enlists = (pool: Pool): boolean => router.isEnlisting(currentContext()) && !isExcluded(pool);
const watched = (command: Command | undefined): unknown => (command && watchStream(command), command);

/** The application's own method, such as a promisified one, is not given the twin. A call may pass here twice. */
function routeStatements(target: Pool, prototype: Pool): void {
  for (const name of ['query', 'execute'] as const) {
    const method = target[name];
    const isReplaced = method !== prototype[name];
    defineMethod(target, name, function (...args) {
      const pool = target === prototype ? this : target;
      sourceOf(pool);
      return enlists(pool)
        ? watched(method.apply(isReplaced ? this : forOnes.get(pool), args) as Command | undefined)
        : method.apply(this, args);
    });
  }
}

function sourceOf(pool: Pool): ManagedPool<Native> {
  if (sources.has(pool)) return sources.get(pool)!;
  const prototype = classWith(Object.getPrototypeOf(pool) as Pool, 'getConnection');
  const { getConnection, releaseConnection } = originals.get(prototype) ?? prototype;
  const source: ManagedPool<Native> = new ManagedPool(
    mysqlDriver,
    {
      name: `MySQL ${String(pool.config.connectionConfig.database ?? 'pool')}`,
      max: pool.config.connectionLimit || Infinity,
      connector: pool.config.connectionConfig.stream,
      closesAtOnce: true,
      get hooks() {
        return {
          onCreate: pool.listenerCount('connection') > 0,
          onAcquire: pool.listenerCount('acquire') > 0,
        };
      },
      acquire: (done) =>
        void getConnection.call(
          pool,
          (error: Error | null, native: Native) => (
            error || source.track(native, 'out'),
            done(error, native)
          ),
        ),
      release: (native, discard) =>
        source.whenFree(native, (isSpoiled) =>
          discard || isSpoiled ? destroy(native) : releaseConnection.call(pool, native),
        ),
      async openApart() {
        const native = openLike(sampleFor(pool), pool.config.connectionConfig);
        return { native, close: () => destroy(native) };
      },
    },
    () => isExcluded(pool),
  );
  sources.set(pool, source);
  for (const { native, isOut } of connectionsOf(pool)) source.track(native, isOut ? 'out' : 'idle');

  const forOne = Object.assign(Object.create(pool) as Pool, {
    getConnection: (callback: Method) => lendForOne(source, callback),
  });
  sources.set(forOne, source);
  forOnes.set(pool, forOne).set(forOne, forOne);
  routeStatements(pool, poolClassOf(pool));
  intercept(pool, 'getConnection', (_, __, [callback]) =>
    enlists(pool) && isOfPoolQuery(callback)
      ? lendForOne(source, callback as Method)
      : deliver(source.acquire(currentContext()), callback as Method),
  );
  intercept(pool, 'releaseConnection', (_, __, [given]) => {
    const connection = given as Native;
    if (isRemoved(connection) && !handleOf(connection))
      outside(() => releaseConnection.call(pool, connection));
    else source.release(connection);
  });
  intercept(pool, 'emit', (_, emit, args) => {
    if (args[0] === 'connection') source.track(args[1] as Native, 'new');
    return outside(() => emit(...args));
  });
  intercept(pool, 'end', (_, end, [callback]) => {
    const done = bindContext((callback as Method | undefined) ?? (() => {}));
    const closing = source.close(
      () =>
        new Promise<void>((resolve, reject) => end((error?: Error) => (error ? reject(error) : resolve()))),
    );
    closing.then(
      () => nextTick(done),
      (error: Error) => nextTick(done, error),
    );
  });
  return source;
}

export function enlistPool(pool: Pool): ManagedPool<Native> {
  const source = sourceOf(pool);
  choose(pool, 'enlist');
  return source;
}

export function excludePool(pool: Pool): void {
  choose(pool, 'exclude');
  sourceOf(pool);
}

/** Enlists each pool of the class at its first use. */
export function enlistPoolClass(prototype: Pool): void {
  if (originals.has(prototype)) return;
  originals.set(prototype, {
    getConnection: prototype.getConnection,
    releaseConnection: prototype.releaseConnection,
  });
  routeStatements(prototype, prototype);
  intercept(prototype, 'getConnection', (pool, original, args) => {
    // A subclass passes on the request for a real connection.
    const isFromSubclass = classWith(Object.getPrototypeOf(pool) as Pool, 'getConnection') !== prototype;
    if (isFromSubclass && sources.has(pool) && currentContext() === router.outside) return original(...args);
    sourceOf(pool);
    return pool.getConnection(...args);
  });
}
