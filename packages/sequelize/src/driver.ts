// Every use of the private parts of Sequelize is in this file.
import { currentContext, intercept, InvalidOperationError, type Method } from '../../core/src/internal';
import { checkClientClass, type Client, leaseOfHandle, Source } from '../../pg/src/internal';
import { outside } from '../../sql/src/internal';

const METHODS = ['getConnection', 'releaseConnection', 'destroyConnection', 'connect', 'close'] as const;

interface Manager extends Record<(typeof METHODS)[number], Method> {
  lib: { Client: { prototype: object } };
  config: { pool: { max: number }; dialectOptions?: { stream?: unknown } };
}

export interface Sequelize {
  connectionManager?: Manager;
  hasHook(name: string): boolean;
}

const sources = new WeakMap<Manager, Source>();

export function enlistManager(sequelize: Sequelize): Source {
  const manager = sequelize.connectionManager;
  if (!manager?.lib || METHODS.some((name) => typeof manager[name] !== 'function'))
    throw new InvalidOperationError('UNSUPPORTED', 'transaction-scope needs Sequelize 6.');
  if (sources.has(manager)) return sources.get(manager)!;
  checkClientClass(manager.lib.Client.prototype);
  const get = manager.getConnection.bind(manager);
  const release = manager.releaseConnection.bind(manager);
  const destroy = manager.destroyConnection.bind(manager);

  const take = (options: unknown): Promise<Client> => source.takeWith(() => get(options));
  const source: Source = new Source({
    name: 'Sequelize',
    clientPrototype: manager.lib.Client.prototype,
    capacity: () => manager.config.pool.max,
    socketFactory: () => manager.config.dialectOptions?.stream,
    hasSetUp: () => sequelize.hasHook('afterConnect'),
    preparesEachUse: () => sequelize.hasHook('afterPoolAcquire'),
    // Under replication, a transaction's reads go to the primary too.
    take: (done) => void take({ useMaster: true }).then((client) => done(undefined, client), done as Method),
    giveBack: (client, discard) =>
      source.release(client, () =>
        discard ? (destroy(client) as Promise<void>).catch(() => {}) : release(client),
      ),
  });
  sources.set(manager, source);

  intercept(manager, 'getConnection', (_, __, [options]) =>
    source.acquire(currentContext(), () => take(options)),
  );
  intercept(manager, 'releaseConnection', (_, __, [client]) => source.takeBack(client as Client));
  intercept(manager, 'destroyConnection', async (_, __, [client]) => {
    const lease = leaseOfHandle(client as Client);
    return lease ? lease.close() : outside(() => destroy(client));
  });
  intercept(manager, 'connect', (_, connect, args) => source.openWith(() => connect(...args)));
  intercept(manager, 'close', (_, close) => {
    source.closing();
    return outside(close);
  });
  return source;
}
