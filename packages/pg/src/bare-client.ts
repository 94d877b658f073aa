// `new pg.Client()` under `autoEnlist`. Each really logs in. Those connected inside a transaction with the same
// settings then share its one connection, which is that of the first to run a statement, and ends with the transaction.
import { currentContext, intercept, type Method, nextTick, type Transaction } from '../../core/src/internal';
import {
  type ConnectionHandle,
  DataSource,
  deferIfAdopted,
  isHousekeeping,
  isPooled,
  noteOwner,
  outside,
  ownerOf,
  refuseForeign,
  routeAdopted,
  router,
} from '../../sql/src/internal';
import type { Caller } from './connection';
import { pgDriver } from './driver';
import { openApart } from './open-apart';
import {
  type Client,
  connectionKey,
  hasConnected,
  hasEnded,
  isIdle,
  type Library,
  optionsOf,
  withOptionsOf,
} from './private-api';
import { ProtocolObserver } from './protocol-observer';
import { eventsFor } from './proxy';
import { directArguments, query, withCallback } from './query';
import { textOf } from './query-statement';

/** Clients with the same settings, in one transaction. */
interface Group {
  readonly source: DataSource<Client>;
  /** The client whose statement is about to take the connection, and then the one whose connection it is. */
  host: Client;
  holdsHost: boolean;
}

interface Member {
  readonly group: Group;
  readonly handle: ConnectionHandle<Client>;
  /** A statement can start the login before `connect` is called. */
  login?: Promise<unknown>;
  hasCalledConnect?: boolean;
}

const members = new WeakMap<Client, Member>();
const groups = new WeakMap<Transaction, Map<string, Group>>();
const callers = new WeakMap<Client, Caller>();

function callerOf(client: Client): Caller {
  if (!callers.has(client)) {
    const events = eventsFor(client, () => members.get(client)!.handle);
    callers.set(client, { ...events, around: (real, call) => withOptionsOf(client, real, call) });
  }
  return callers.get(client)!;
}

export function enlistClientClass(prototype: Client): void {
  const { connect, end } = prototype;
  const logIn = (client: Client): Promise<unknown> =>
    (members.get(client)!.login ??= outside(() => connect.call(client) as Promise<unknown>));

  function groupFor(client: Client, transaction: Transaction): Group {
    const [holder, key] = [router.holderOf(transaction), connectionKey(client)];
    const known = groups.get(holder) ?? new Map<string, Group>();
    const group: Group = known.get(key) ?? {
      host: client,
      holdsHost: false,
      source: new DataSource<Client>(pgDriver, {
        name: `the PostgreSQL client of "${client.database}"`,
        library: { Client: client.constructor },
        max: Infinity,
        acquire(done) {
          group.holdsHost = true;
          // Its socket runs dry between statements that are still waiting their turn.
          silence(group.host, 'drain');
          logIn(group.host).then(() => done(null, group.host), done as Method);
        },
        openApart: () => openApart(new (client.constructor as Library['Client'])(optionsOf(client))),
        release: (host) => end.call(host, () => {}),
      }),
    };
    groups.set(holder, known.set(key, group));
    return group;
  }

  /** Whether the client is, or is about to be, a transaction's own. */
  const belongsToScope = (client: Client): boolean =>
    members.has(client) || (router.isEnlisting(currentContext()) && !hasConnected(client));

  function memberOf(client: Client): Member {
    if (!members.has(client)) {
      const transaction = router.transactionAt(currentContext())!;
      const group = groupFor(client, transaction);
      const handle = router.createHandle(group.source, transaction);
      members.set(client, { group, handle });
      // The socket of one that is not the host has nothing to do, and must not outlast the transaction.
      router.holderOf(transaction).onCompleted(() => {
        const isListening = handle.session.scheduler.leftovers.listeners.has(handle);
        if (!isListening && !(group.holdsHost && group.host === client)) end.call(client, () => {});
      });
    }
    return members.get(client)!;
  }

  intercept(prototype, 'connect', (client, original, [callback]) => {
    const isAnothers = !members.has(client) && !isPooled(client) && noteOwner(client);
    if (isAnothers || !belongsToScope(client) || members.get(client)?.hasCalledConnect) {
      if (!currentContext()) return original(callback);
      // The socket must not carry this context to its later users.
      return withCallback(callback, (done) => outside(() => original(done)));
    }
    const logInAsMember = async (): Promise<unknown> => {
      memberOf(client).hasCalledConnect = true;
      return logIn(client);
    };
    return withCallback(
      callback,
      (done) =>
        void logInAsMember().then(
          () => nextTick(done, null, client),
          (error: Error) => nextTick(done, error),
        ),
    );
  });

  intercept(prototype, 'query', (client, original, args) => {
    if (ProtocolObserver.find(client)?.isSending || isPooled(client)) return original(...args);
    const owner = ownerOf(client);
    if (owner) {
      const isRefused =
        router.isEnlisting(currentContext()) &&
        !isHousekeeping(client, textOf(args[0]), pgDriver.dialect.locks);
      return isRefused ? query(() => refuseForeign(owner), {}, args) : original(...directArguments(args));
    }
    if (!belongsToScope(client)) {
      const find = routeAdopted(client, isIdle, (transaction) => groupFor(client, transaction).source);
      return find ? query(find, {}, args) : original(...directArguments(args));
    }
    const find = (): ConnectionHandle<Client> => {
      const { group, handle } = memberOf(client);
      if (!group.holdsHost) group.host = client;
      return handle;
    };
    return query(find, callerOf(client), args);
  });

  intercept(prototype, 'end', (client, original, [callback]) => {
    const { group, handle } = members.get(client) ?? {};
    handle?.release(true);
    if (
      (group?.holdsHost && group.host === client) ||
      (!handle && !isPooled(client) && deferIfAdopted(client, () => original(() => {})))
    ) {
      emitEndEarly(client);
      return withCallback(callback, (done) => nextTick(done));
    }
    return callback && currentContext() ? withCallback(callback, original) : original(callback);
  });
}

/** Its owner is done with it, although its socket stays open until the transaction ends. */
function emitEndEarly(client: Client): void {
  if (hasEnded(client)) return;
  nextTick(client.emit.bind(client), 'end');
  silence(client, 'end');
}

function silence(client: Client, name: string): void {
  const emit = client.emit.bind(client);
  client.emit = (event: string | symbol, ...args: unknown[]) => event !== name && emit(event, ...args);
}
