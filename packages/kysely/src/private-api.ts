// Every use of the private parts of Kysely is in this file. It keeps its configuration in private fields, and the
// only time that it shows them is when it passes them to Object.freeze.
import { intercept, InvalidOperationError, type Method, nextTick } from '../../core/src/internal';
import { enlistPool, isPool } from '../../drivers/src/internal';
import { type EnlistOptions, OrmTransaction } from '../../sql/src/internal';

export interface Dialect {
  createDriver: Method;
  createAdapter: Method;
}

export interface Kysely {
  withoutPlugins(): unknown;
  getExecutor(): object;
}

const patched = new WeakSet<object>();

const unsupported = (message: string): Error => new InvalidOperationError('UNSUPPORTED', message);

/** Shows `inspect` the next object with the field `key` that is frozen. Gives the function that stops looking. */
function watchFreeze<K extends string>(key: K, inspect: (fields: Record<K, unknown>) => void): () => void {
  const { freeze } = Object;
  const stop = (): void => void (Object.freeze === watcher && (Object.freeze = freeze));
  const watcher = ((value: unknown) => {
    if (typeof value === 'object' && value !== null && Object.hasOwn(value, key)) {
      stop();
      inspect(value as Record<K, unknown>);
    }
    return freeze(value);
  }) as typeof freeze;
  Object.freeze = watcher;
  return stop;
}

/** Runs `action`, which must freeze an object with the field `key`. */
function peek<K extends string, T>(
  key: K,
  action: () => T,
  inspect: (fields: Record<K, unknown>) => void,
): T {
  let isSeen = false;
  const stop = watchFreeze(key, (fields) => ((isSeen = true), inspect(fields)));
  try {
    const result = action();
    if (isSeen) return result;
    throw unsupported(
      'Kysely can take part only with its PostgresDialect, and this is another, or of an unknown version.',
    );
  } finally {
    stop();
  }
}

/** A transaction's BEGIN, callback and COMMIT all run in one call of `provideConnection`. */
function markTransactions(executor: object): void {
  const prototype = Object.getPrototypeOf(executor) as { provideConnection: Method };
  if (patched.has(prototype)) return;
  patched.add(prototype);
  intercept(prototype, 'provideConnection', (_, provide, [consumer]) =>
    provide((connection: unknown) => OrmTransaction.around(() => (consumer as Method)(connection), true)),
  );
}

function adopt(pool: unknown, options: EnlistOptions): unknown {
  if (!isPool(pool)) throw unsupported('Kysely can take part only on a pg.Pool.');
  enlistPool(pool).configure(options);
  return pool;
}

export function enlistInstance(kysely: Kysely, options: EnlistOptions): void {
  let dialect!: Dialect;
  peek(
    'dialect',
    () => kysely.withoutPlugins(),
    (fields) => (dialect = fields.dialect as Dialect),
  );
  peek(
    'pool',
    () => dialect.createDriver(),
    ({ pool }) => {
      if (typeof pool !== 'function') adopt(pool, options);
      else if (!patched.has(dialect))
        throw unsupported(
          'This Kysely makes its pool in a function, so enlist its dialect: new Kysely({ dialect: enlist(dialect) }).',
        );
    },
  );
  markTransactions(kysely.getExecutor());
}

export function enlistDialect(dialect: Dialect, options: EnlistOptions): void {
  const prepare = (config: { pool: unknown }): void => {
    const { pool } = config;
    config.pool =
      typeof pool === 'function'
        ? async (...args: unknown[]) => adopt(await pool(...args), options)
        : adopt(pool, options);
  };
  // Now as well, so that a dialect which cannot take part is refused here.
  peek('pool', () => dialect.createDriver(), prepare);
  if (patched.has(dialect)) return;
  patched.add(dialect);
  intercept(dialect, 'createDriver', (_, create) => peek('pool', create, prepare));
  // This is the last that a new Kysely asks of its dialect, just before it stores its executor.
  intercept(dialect, 'createAdapter', (_, create) => {
    nextTick(watchFreeze('executor', ({ executor }) => markTransactions(executor as object)));
    return create();
  });
}
