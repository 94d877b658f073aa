// Every use of the private parts of Sequelize is in this file.
import { currentContext, intercept, InvalidOperationError, type Method } from '../../core/src/internal';
import { handleOf, ManagedPool, outside, type ProxyingDriver } from '../../sql/src/internal';

const METHODS = ['getConnection', 'releaseConnection', 'destroyConnection', 'connect', 'close'] as const;

interface Manager extends Record<(typeof METHODS)[number], Method> {
  lib: object;
  config: { pool: { max: number }; dialectOptions?: { stream?: unknown } };
}

export interface Sequelize {
  connectionManager?: Manager;
  hasHook(name: string): boolean;
}

const sources = new WeakMap<Manager, ManagedPool<object>>();

export function enlistManager(sequelize: Sequelize, driver: ProxyingDriver<object>): ManagedPool<object> {
  const manager = sequelize.connectionManager;
  if (!manager?.lib || METHODS.some((name) => typeof manager[name] !== 'function'))
    throw new InvalidOperationError('UNSUPPORTED', 'transaction-scope needs Sequelize 6.');
  if (sources.has(manager)) return sources.get(manager)!;
  const get = manager.getConnection.bind(manager);
  const release = manager.releaseConnection.bind(manager);
  const destroy = manager.destroyConnection.bind(manager);

  const take = (options: unknown): Promise<object> => source.observe('out', () => get(options));
  const source: ManagedPool<object> = new ManagedPool(driver, {
    name: 'Sequelize',
    library: manager.lib,
    max: manager.config.pool.max,
    connector: manager.config.dialectOptions?.stream,
    get hooks() {
      return {
        onCreate: sequelize.hasHook('afterConnect'),
        onAcquire: sequelize.hasHook('afterPoolAcquire'),
      };
    },
    // Under replication, a transaction's reads go to the primary too.
    acquire: (done) => void take({ useMaster: true }).then((it) => done(null, it), done as Method),
    release: (connection, discard) =>
      source.whenFree(connection, () =>
        discard ? (destroy(connection) as Promise<void>).catch(() => {}) : release(connection),
      ),
  });
  sources.set(manager, source);

  intercept(manager, 'getConnection', (_, __, [options]) =>
    source.acquire(currentContext(), () => take(options)),
  );
  intercept(manager, 'releaseConnection', (_, __, [connection]) => source.release(connection as object));
  intercept(manager, 'destroyConnection', async (_, __, [connection]) =>
    handleOf(connection as object)
      ? source.release(connection as object, true)
      : outside(() => destroy(connection)),
  );
  intercept(manager, 'connect', (_, connect, args) => source.observe('new', () => connect(...args)));
  intercept(manager, 'close', (_, close) => source.close(close));
  return source;
}
