// Every use of the private parts of Sequelize is in this file.
import {
  createSlot,
  currentContext,
  intercept,
  InvalidOperationError,
  type Method,
} from '../../core/src/internal';
import {
  handleOf,
  ManagedPool,
  OrmTransaction,
  outside,
  type ProxyingDriver,
  withCauses,
} from '../../sql/src/internal';

const METHODS = [
  'getConnection',
  'releaseConnection',
  'destroyConnection',
  'connect',
  '_connect',
  '_disconnect',
  'close',
] as const;

interface Manager extends Record<(typeof METHODS)[number], Method> {
  lib: object;
  config: { replication?: { write?: object }; pool: { max: number }; dialectOptions?: { stream?: unknown } };
}

export interface Sequelize {
  connectionManager?: Manager;
  hasHook(name: string): boolean;
  transaction: Method;
  query: Method;
}

interface Transaction {
  sequelize: Sequelize;
  parent?: Transaction;
  prepareEnvironment: Method;
  commit: Method;
  afterCommit: Method;
}

const sources = new WeakMap<Manager, ManagedPool<object>>();

const marks = createSlot<OrmTransaction>();
const patched = new WeakSet<object>();

/** Makes the callback and the hooks of each transaction known as its own. */
function markTransactions(sequelize: Sequelize): void {
  intercept(sequelize, 'transaction', (_, begin, args) => {
    const marked = (callback: Method) => (own: Transaction) =>
      marks.get(own) ? marks.get(own)!.enter(() => callback(own)) : callback(own);
    return begin(...args.map((it) => (typeof it === 'function' ? marked(it as Method) : it)));
  });

  const { Model, Transaction } = sequelize.constructor as unknown as {
    Model: { runHooks: Method };
    Transaction: { prototype: Transaction };
  };
  if (patched.has(Transaction)) return;
  patched.add(Transaction);
  intercept(Model, 'runHooks', (_, runHooks, args) => {
    const own = args
      .map((it) => (it as { transaction?: object } | null)?.transaction)
      .find((it) => marks.get(it));
    return own ? marks.get(own)!.enter(() => runHooks(...args)) : runHooks(...args);
  });
  intercept(Transaction.prototype, 'prepareEnvironment', (own, prepare, args) => {
    const begin = (): unknown =>
      OrmTransaction.around((mark) => {
        if (mark && sources.has(own.sequelize.connectionManager!)) marks.set(own, mark);
        return prepare(...args);
      });
    const parent = marks.get(own.parent);
    return parent ? parent.enter(begin) : begin();
  });
  intercept(Transaction.prototype, 'commit', async (own, commit) => {
    // Sequelize sends nothing at the commit of a nested transaction.
    if (own.parent) await marks.get(own)?.close()?.commit();
    return commit();
  });
  intercept(Transaction.prototype, 'afterCommit', (own, register, [hook]) => {
    const mark = marks.get(own);
    return mark?.isOpen && typeof hook === 'function'
      ? mark.transaction!.onCommit(() => hook.call(own, own))
      : register(hook);
  });
}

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
      source.whenFree(connection, (isSpoiled) =>
        discard || isSpoiled ? (destroy(connection) as Promise<void>).catch(() => {}) : release(connection),
      ),
    async openApart() {
      const native = (await manager._connect({
        ...manager.config,
        ...manager.config.replication?.write,
      })) as object;
      return { native, close: () => manager._disconnect(native) };
    },
  });
  sources.set(manager, source);
  markTransactions(sequelize);
  intercept(sequelize, 'query', (_, query, args) => withCauses(query(...args)));

  // On tedious, Sequelize adds these to each connection. A handle needs no queue.
  const extras = { lib: manager.lib, queue: { enqueue: (send: Method) => send() } };
  const dressProxy = (it: object): object =>
    handleOf(it) && 'execSql' in it ? Object.assign(it, extras) : it;
  intercept(manager, 'getConnection', (_, __, [options]) =>
    source.acquire(currentContext(), () => take(options)).then(dressProxy),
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
