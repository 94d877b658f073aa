// Every use of the private parts of TypeORM is in this file.
import {
  createSlot,
  currentContext,
  defineMethod,
  intercept,
  InvalidOperationError,
  type Method,
  watchProperty,
} from '../../core/src/internal';
import { enlistPool } from '../../drivers/src/internal';
import { type EnlistOptions, ormSources, OrmTransaction, router, withCauses } from '../../sql/src/internal';

type Methods = Record<string, Method>;

interface Runner {
  driver: object;
  broadcaster: { broadcast: Method };
  data: unknown;
  isTransactionActive: boolean;
  isReleased: boolean;
  databaseConnection?: unknown;
  databaseConnectionPromise?: unknown;
  releaseCallback?: unknown;
  startTransaction: Method;
  release(): Promise<void>;
}

export interface DataSource {
  options: { type: string; replication?: unknown };
  driver: {
    master?: object | undefined;
    pool?: object | undefined;
    obtainMasterConnection: Method;
    obtainSlaveConnection: Method;
  };
  manager: object;
  subscribers: { afterTransactionCommit?: unknown; afterTransactionRollback?: unknown }[];
  createQueryRunner(): Runner;
  createQueryBuilder(): object;
}

const TYPES = ['postgres', 'cockroachdb', 'mssql', 'mysql', 'mariadb'];
const AFTER_COMMIT = 'AfterTransactionCommit';

/** By their drivers. */
const sources = new WeakMap<object, DataSource>();
const marks = createSlot<OrmTransaction[]>();
const patched = new WeakSet<object>();

const openMarks = (runner: Runner): OrmTransaction[] => marks.get(runner)?.filter((it) => it.isOpen) ?? [];

function insideOwnTransaction<T>(runner: Runner, action: () => T): T {
  const last = marks.get(runner)?.at(-1);
  const mark = !last || last.isOpen ? last : openMarks(runner).at(-1);
  return mark ? mark.enter(action) : action();
}

/** Calls `patch` for the method of the instance's class, unless that has been done. */
function once(instance: object, name: string, patch: (prototype: Methods, original: Method) => void): void {
  const prototype = Object.getPrototypeOf(instance) as Methods;
  if (typeof prototype[name] !== 'function')
    throw new InvalidOperationError(
      'UNSUPPORTED',
      `This TypeORM has no ${name}. transaction-scope needs TypeORM 0.3.20 or later.`,
    );
  if (patched.has(prototype[name])) return;
  patch(prototype, prototype[name]);
  patched.add(prototype[name]);
}

const patchOnce = (
  instance: object,
  name: string,
  replacement: Parameters<typeof intercept<never>>[2],
): void => once(instance, name, (prototype) => intercept(prototype as never, name, replacement));

/** Hooks run inside the transaction of their runner. A `save()` makes dozens of these calls, most of them unheard. */
function patchEvent(broadcaster: object, name: string): void {
  // An entity's own listeners hear none of these.
  const isForSubscribers = /Query|Transaction/.test(name);
  once(broadcaster, name, (prototype, broadcast) =>
    defineMethod(prototype, name, function (...args) {
      const { queryRunner } = this as unknown as { queryRunner: Runner };
      return isForSubscribers && !sources.get(queryRunner.driver)?.subscribers.length
        ? broadcast.apply(this, args)
        : insideOwnTransaction(queryRunner, broadcast.bind(this, ...args));
    }),
  );
}

/** By the real commit, the runner has been released or holds a connection of the scope. Its subscribers may query. */
async function broadcastLater(
  runner: Runner,
  then: Partial<Runner>,
  broadcast: () => unknown,
): Promise<void> {
  const fresh = {
    ...then,
    isReleased: false,
    databaseConnection: undefined,
    databaseConnectionPromise: undefined,
    releaseCallback: undefined,
  };
  const saved = Object.fromEntries(Object.keys(fresh).map((key) => [key, runner[key as keyof Runner]]));
  Object.assign(runner, fresh);
  try {
    await broadcast();
  } finally {
    await runner.release();
    Object.assign(runner, saved);
  }
}

function patchClasses(source: DataSource): void {
  const sample = source.createQueryRunner();
  patchOnce(sample, 'startTransaction', (runner: Runner, start, args) => {
    if (!sources.has(runner.driver)) return start(...args);
    const begin = (mark?: OrmTransaction): unknown => {
      if (mark) marks.set(runner, [...openMarks(runner), mark]);
      return start(...args);
    };
    return insideOwnTransaction(runner, () => OrmTransaction.around(begin));
  });
  patchOnce(sample, 'query', (_, query, args) => withCauses(query(...args)));
  patchOnce(source.manager, 'transaction', (_, transaction, args) => {
    const marked = (callback: Method) => (manager: { queryRunner: Runner }) =>
      insideOwnTransaction(manager.queryRunner, () => callback(manager));
    return transaction(...args.map((it) => (typeof it === 'function' ? marked(it as Method) : it)));
  });

  for (const name of Object.getOwnPropertyNames(Object.getPrototypeOf(sample.broadcaster)))
    if (/^broadcast\w+Event$/.test(name)) patchEvent(sample.broadcaster, name);
  patchOnce(
    sample.broadcaster,
    'broadcast',
    ({ queryRunner: runner }: { queryRunner: Runner }, broadcast, args) => {
      const isHeard =
        args[0] === AFTER_COMMIT &&
        sources
          .get(runner.driver)
          ?.subscribers.some((it) => it.afterTransactionCommit ?? it.afterTransactionRollback);
      const transaction =
        isHeard && marks.get(runner) && insideOwnTransaction(runner, () => currentContext()?.transaction);
      if (!transaction) return broadcast(...args);
      // Subscribers tell a savepoint's end from a transaction's by the second of these.
      const then = { data: runner.data, isTransactionActive: runner.isTransactionActive };
      transaction.onCommit(() => broadcastLater(runner, then, () => broadcast(...args)));
      if (!then.isTransactionActive)
        transaction.onRollback(() =>
          broadcastLater(runner, then, () => broadcast('AfterTransactionRollback')),
        );
      return Promise.resolve();
    },
  );

  // Before its first await, it refuses a pessimistic lock outside a transaction of TypeORM's own.
  patchOnce(source.createQueryBuilder(), 'executeEntitiesAndRawResults', (_, execute, args) => {
    const runner = args[0] as Runner;
    if (runner.isTransactionActive || !sources.has(runner.driver) || !currentContext()?.transaction)
      return execute(...args);
    runner.isTransactionActive = true;
    try {
      return execute(...args);
    } finally {
      runner.isTransactionActive = false;
    }
  });
}

export function enlistDataSource(source: DataSource, options: EnlistOptions): void {
  const { driver } = source;
  if (!TYPES.includes(source.options.type)) {
    throw new InvalidOperationError(
      'UNSUPPORTED',
      `TypeORM can take part only on PostgreSQL, SQL Server and MySQL, and this DataSource has the type ${source.options.type}.`,
    );
  }
  const isMysql = /^m(?:ysql|ariadb)$/.test(source.options.type);
  if (isMysql && source.options.replication)
    throw new InvalidOperationError(
      'UNSUPPORTED',
      'TypeORM with replication on MySQL cannot take part, since a scope could read from a replica.',
    );
  patchClasses(source);
  // `initialize()` makes a new pool each time.
  const key = isMysql ? 'pool' : 'master';
  watchProperty(driver, key, (pool) => pool && enlistPool(pool).configure(options));
  ormSources.set(source, () => driver[key] && enlistPool(driver[key]));
  if (sources.has(driver)) return;
  sources.set(driver, source);
  // A replica would not see the transaction's own writes.
  intercept(driver, 'obtainSlaveConnection', (_, obtain) =>
    router.isEnlisting(currentContext()) ? driver.obtainMasterConnection() : obtain(),
  );
}
