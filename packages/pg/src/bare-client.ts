// `new pg.Client()` under `autoEnlist`. Clients connected inside a transaction with the same settings
// share its one connection: the first to run a statement really connects, and ends with the transaction.
import { currentContext, intercept, type Method, nextTick, type Transaction } from '../../core/src/internal';
import { Database, holderOf, isEnlisting, Lease, outside, transactionAt } from '../../sql/src/internal';
import { deferIfBorrowed, guardQuery } from './borrow';
import { isOwnCall, PgConnection } from './connection';
import { type Client, connectionKey, hasConnected, withOptionsOf } from './driver';
import { isPooled } from './source';
import { query, withCallback } from './query';
import type { Sender } from './statements';

const leases = new WeakMap<Client, Lease<PgConnection>>();
const databases = new WeakMap<object, Map<string, Database<PgConnection>>>();

export function enlistClientClass(prototype: Client): void {
  const { connect, end } = prototype;

  async function open(client: Client, transaction: Transaction): Promise<PgConnection> {
    await outside(() => connect.call(client));
    return new PgConnection(client, transaction, { giveBack: () => void end.call(client, () => {}) });
  }

  function databaseFor(client: Client, transaction: Transaction): Database<PgConnection> {
    const root = holderOf(transaction);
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
    return isEnlisting(currentContext()) && !hasConnected(client);
  }

  function leaseOf(client: Client): Lease<PgConnection> {
    if (!leases.has(client)) {
      const transaction = transactionAt(currentContext())!;
      leases.set(client, new Lease(databaseFor(client, transaction), transaction));
    }
    return leases.get(client)!;
  }

  intercept(prototype, 'connect', (client, original, [callback]) => {
    if (!belongsToScope(client)) {
      if (!currentContext()) return original(callback);
      // The socket must not carry this context to its later users.
      return withCallback(callback, (done) => outside(() => original(done)));
    }
    return withCallback(callback, (done) => {
      try {
        leaseOf(client);
        nextTick(done, null, client);
      } catch (error) {
        nextTick(done, error);
      }
    });
  });

  intercept(prototype, 'query', (client, original: Method, args) => {
    if (isOwnCall(client) || isPooled(client)) return original(...args);
    if (!belongsToScope(client)) return guardQuery(client, original, args, (it) => databaseFor(client, it));
    const sender: Sender = { audience: client, around: (real, call) => withOptionsOf(client, real, call) };
    return query(() => leaseOf(client), sender, args);
  });

  intercept(prototype, 'end', (client, original, [callback]) => {
    const lease = leases.get(client);
    lease?.close();
    if (!lease && (isPooled(client) || !deferIfBorrowed(client, () => original(() => {})))) {
      return callback && currentContext() ? withCallback(callback, original) : original(callback);
    }
    return withCallback(callback, (done) => nextTick(done));
  });
}
