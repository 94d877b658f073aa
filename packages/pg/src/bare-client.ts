// `new pg.Client()` under `autoEnlist`. Clients connected inside a transaction with the same settings
// share its one connection: the first to run a statement really connects, and ends with the transaction.
import type { Transaction } from '../../core/src';
import { currentContext, runInContext } from '../../core/src/context';
import { stateOf } from '../../core/src/transaction';
import { intercept, type Method } from '../../sql/src/intercept';
import { Lease } from '../../sql/src/lease';
import { Database } from '../../sql/src/session';
import { deferIfBorrowed, guardQuery } from './borrow';
import { isOwnCall, PgConnection } from './connection';
import { type Client, connectionKey, hasConnected, withTypesOf } from './driver';
import { isPooled } from './pool';
import { query, withCallback } from './query';
import type { Send } from './statements';

const leases = new WeakMap<Client, Lease<PgConnection>>();
const databases = new WeakMap<object, Map<string, Database<PgConnection>>>();

export function enlistClientClass(prototype: Client): void {
  const { connect, end } = prototype;

  async function open(client: Client, transaction: Transaction): Promise<PgConnection> {
    await runInContext(undefined, () => connect.call(client));
    return new PgConnection(client, transaction, () => void end.call(client, () => {}));
  }

  function databaseFor(client: Client, transaction: Transaction): Database<PgConnection> {
    const { root } = stateOf(transaction);
    if (!databases.has(root)) databases.set(root, new Map());
    const known = databases.get(root)!;
    const key = connectionKey(client);
    if (!known.has(key))
      known.set(
        key,
        new Database(
          `the PostgreSQL client of "${client.database}"`,
          (it) => open(client, it),
          () => Infinity,
        ),
      );
    return known.get(key)!;
  }

  /** Whether the client is, or is about to be, a transaction's own. */
  function belongsToScope(client: Client): boolean {
    if (leases.has(client)) return true;
    const context = currentContext();
    return Boolean(context?.transaction ?? context?.lost) && !hasConnected(client);
  }

  function leaseOf(client: Client): Lease<PgConnection> {
    if (!leases.has(client)) {
      const transaction = currentContext()!.use()!;
      leases.set(client, new Lease(databaseFor(client, transaction), transaction));
    }
    return leases.get(client)!;
  }

  intercept(prototype, 'connect', (client, original, [callback]) => {
    if (!belongsToScope(client)) {
      if (!currentContext()) return original(callback);
      // The socket must not carry this context to its later users.
      return withCallback(callback, (done) => runInContext(undefined, () => original(done)));
    }
    return withCallback(callback, (done) => {
      try {
        leaseOf(client);
        process.nextTick(done, null, client);
      } catch (error) {
        process.nextTick(done, error);
      }
    });
  });

  intercept(prototype, 'query', (client, original: Method, args) => {
    if (isOwnCall(client) || isPooled(client)) return original(...args);
    if (!belongsToScope(client)) return guardQuery(client, original, args, (it) => databaseFor(client, it));
    const send: Send = (connection, call) => {
      connection.audience = client;
      withTypesOf(client, connection.client, () => call(connection.client));
    };
    return query(() => leaseOf(client), send, args);
  });

  intercept(prototype, 'end', (client, original, [callback]) => {
    const lease = leases.get(client);
    lease?.close();
    if (!lease && (isPooled(client) || !deferIfBorrowed(client, () => original(() => {})))) {
      return callback && currentContext() ? withCallback(callback, original) : original(callback);
    }
    return withCallback(callback, (done) => process.nextTick(done));
  });
}
