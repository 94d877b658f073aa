// `new pg.Client()` under `autoEnlist`. Clients connected inside a transaction with the same settings
// share its one connection: the first to run a statement really connects, and ends with the transaction.
import { currentContext, intercept, nextTick, type Transaction } from '../../core/src/internal';
import {
  type ConnectionHandle,
  DataSource,
  deferIfAdopted,
  isPooled,
  outside,
  routeAdopted,
  router,
} from '../../sql/src/internal';
import type { Caller } from './connection';
import { pgDriver } from './driver';
import { type Client, connectionKey, hasConnected, isIdle, withOptionsOf } from './private-api';
import { ProtocolObserver } from './protocol-observer';
import { query, queryDirectly, withCallback } from './query';

const handles = new WeakMap<Client, ConnectionHandle<Client>>();
const sources = new WeakMap<Transaction, Map<string, DataSource<Client>>>();

export function enlistClientClass(prototype: Client): void {
  const { connect, end } = prototype;

  function sourceFor(client: Client, transaction: Transaction): DataSource<Client> {
    const [holder, key] = [router.holderOf(transaction), connectionKey(client)];
    const known = sources.get(holder) ?? new Map<string, DataSource<Client>>();
    const source =
      known.get(key) ??
      new DataSource<Client>(pgDriver, {
        name: `the PostgreSQL client of "${client.database}"`,
        max: Infinity,
        acquire: (done) => connect.call(client, done),
        release: () => end.call(client, () => {}),
      });
    sources.set(holder, known.set(key, source));
    return source;
  }

  /** Whether the client is, or is about to be, a transaction's own. */
  const belongsToScope = (client: Client): boolean =>
    handles.has(client) || (router.isEnlisting(currentContext()) && !hasConnected(client));

  function handleOf(client: Client): ConnectionHandle<Client> {
    if (!handles.has(client)) {
      const transaction = router.transactionAt(currentContext())!;
      handles.set(client, router.createHandle(sourceFor(client, transaction), transaction));
    }
    return handles.get(client)!;
  }

  intercept(prototype, 'connect', (client, original, [callback]) => {
    if (!belongsToScope(client)) {
      if (!currentContext()) return original(callback);
      // The socket must not carry this context to its later users.
      return withCallback(callback, (done) => outside(() => original(done)));
    }
    return withCallback(callback, (done) => {
      try {
        handleOf(client);
        nextTick(done, null, client);
      } catch (error) {
        nextTick(done, error);
      }
    });
  });

  intercept(prototype, 'query', (client, original, args) => {
    if (ProtocolObserver.find(client)?.isSending || isPooled(client)) return original(...args);
    if (belongsToScope(client)) {
      const caller: Caller = { client, around: (real, call) => withOptionsOf(client, real, call) };
      return query(() => handleOf(client), caller, args);
    }
    const find = routeAdopted(client, isIdle, (transaction) => sourceFor(client, transaction));
    return find ? query(find, {}, args) : queryDirectly(original, args);
  });

  intercept(prototype, 'end', (client, original, [callback]) => {
    const handle = handles.get(client);
    handle?.release();
    if (!handle && (isPooled(client) || !deferIfAdopted(client, () => original(() => {}))))
      return callback && currentContext() ? withCallback(callback, original) : original(callback);
    return withCallback(callback, (done) => nextTick(done));
  });
}
