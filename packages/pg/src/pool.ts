import { AsyncResource } from 'node:async_hooks';
import { InvalidOperationError, type Transaction } from '../../core/src';
import { type Context, currentContext, runInContext } from '../../core/src/context';
import { intercept, type Method } from '../../sql/src/intercept';
import { Lease } from '../../sql/src/lease';
import { Database } from '../../sql/src/session';
import { deferIfBorrowed, guardQuery, sendPlainly } from './borrow';
import { PgConnection } from './connection';
import { checkPool, type Client, clientsOf, interceptPool, type Pool } from './driver';
import { createHandle } from './handle';
import { isSubmittable, query, withCallback } from './query';

const entryPoints = new WeakMap<
  Pool,
  Record<'query' | 'connect', Method> & { database: Database<PgConnection> }
>();
/** The clients of enlisted pools, and whether each is checked out. */
const checkedOut = new WeakMap<Client, boolean>();
let poolCount = 0;
/** The pool whose own method is calling the driver's right now. */
let delegating: Pool | undefined;

export const databaseOf = (pool: Pool): Database<PgConnection> => entryPoints.get(pool)!.database;
export const isPooled = (client: Client): boolean => checkedOut.has(client);

const outside = <T>(action: () => T): T => runInContext(undefined, action);
const isPlain = (context: Context): boolean => !context.transaction && !context.lost;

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

/** Makes `pool.query` and `pool.connect` follow the ambient transaction. */
export function enlistPool(pool: Pool): void {
  if (entryPoints.has(pool)) return;
  checkPool(pool);
  const connect = driverMethod(pool, 'connect');
  const plainQuery = driverMethod(pool, 'query');
  const checkOut = (): Promise<Client> =>
    new Promise((resolve, reject) =>
      outside(() => connect((error?: Error, client?: Client) => (error ? reject(error) : resolve(client!)))),
    );
  const database = new Database<PgConnection>(
    `PostgreSQL pool ${++poolCount}`,
    (transaction) =>
      new Promise((resolve, reject) => {
        // In the callback, not after an await: until then nothing listens for the client's `error`.
        const take = (error: Error | undefined, client: Client): void => {
          if (error) return reject(error);
          resolve(
            new PgConnection(
              client,
              transaction,
              (condition) => client.release(condition !== 'clean'),
              pool.options.stream,
            ),
          );
        };
        outside(() => connect(take));
      }),
    () => pool.options.max,
  );
  const transactionOf = (context: Context): Transaction => {
    const transaction = context.use()!;
    if (pool.ending && !transaction.enlist(database).connection)
      throw new Error('Cannot use a pool after calling end on the pool');
    return transaction;
  };
  guardClients(pool, database);

  intercept(pool, 'query', (_, __, args) => {
    const context = currentContext();
    if (!context || isPlain(context) || typeof args[0] === 'function') return plainQuery(...args);
    const findLease = (): Lease<PgConnection> => Lease.anonymous(database, transactionOf(context));
    if (!isSubmittable(args[0])) return query(findLease, sendPlainly, args);
    return withCallback(
      args.find((arg) => typeof arg === 'function'),
      (done) => query(findLease, sendPlainly, [args[0], done]),
    );
  });

  intercept(pool, 'connect', (_, __, [callback]) => {
    const context = currentContext();
    if (!context) {
      // The pool calls back from wherever a client was released, which may be inside a scope.
      return connect(
        callback && ((...results: unknown[]) => outside(() => (callback as Method)(...results))),
      );
    }
    const take = async (): Promise<Client> =>
      isPlain(context)
        ? database.starvation.watch(context, checkOut(), (client) => client.release())
        : createHandle(pool.Client.prototype, new Lease(database, transactionOf(context)));
    if (!callback) return take();
    const done = AsyncResource.bind(callback as Method);
    take().then(
      (client) => process.nextTick(done, undefined, client, client.release.bind(client)),
      (error: Error) => process.nextTick(done, error, undefined, () => {}),
    );
    return undefined;
  });
  entryPoints.set(pool, { database, query: pool.query.bind(pool), connect: pool.connect.bind(pool) });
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
      enlistPool(pool);
      return entryPoints.get(pool)![name](...args);
    });
  }
}

/** Keeps scopes out of the pool's sockets and events, and watches the clients that it lends outside a scope. */
function guardClients(pool: Pool, database: Database<PgConnection>): void {
  const track = (client: Client, isOut: boolean): void => {
    if (!checkedOut.has(client)) {
      const databaseFor = (): Database<PgConnection> => {
        if (checkedOut.get(client)) return database;
        throw new InvalidOperationError(
          'CONNECTION_UNAVAILABLE',
          'This client has been released. Take another from the pool.',
        );
      };
      intercept(client, 'query', (_, original, args) => guardQuery(client, original, args, databaseFor));
    }
    checkedOut.set(client, isOut);
  };
  for (const { client, checkedOut } of clientsOf(pool)) track(client, checkedOut);
  interceptPool(pool, {
    opening: outside,
    releasing: (client, release) => deferIfBorrowed(client, release) || outside(release),
  });
  intercept(pool, 'emit', (_, emit, args) => {
    if (args[0] === 'acquire') track(args[1] as Client, true);
    if (args[0] === 'release') track(args[2] as Client, false);
    return outside(() => emit(...args));
  });
}
