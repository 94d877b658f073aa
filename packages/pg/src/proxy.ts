import { EventEmitter } from 'node:events';
import { nextTick } from '../../core/src/internal';
import { type ConnectionHandle, type DataSource, type FindHandle, handleOf } from '../../sql/src/internal';
import type { Caller } from './connection';
import {
  type Client,
  createBlankClient,
  type Library,
  parsersOf,
  parsersOver,
  templateOf,
  type TypeOverrides,
  withParsers,
} from './private-api';
import { query, withCallback } from './query';

const OF_CONNECTION = ['processID', 'secretKey', 'connection'] as const;
const OF_POOL = [
  'host',
  'port',
  'user',
  'password',
  'database',
  'ssl',
  'pipeline',
  'binary',
  'connectionParameters',
] as const;

const prototypes = new WeakMap<object, object>();
const templates = new WeakMap<object, Client>();

const realClientOf = (handle: ConnectionHandle<Client>): Client | undefined =>
  handle.session.connection?.native;

/** A client like those of the handle's pool: the transaction's own if it is one, or else another. */
function sampleOf(handle: ConnectionHandle<Client>): Client {
  const { source, session } = handle;
  const sample = (session.origin === source && realClientOf(handle)) || source.settings?.loaded?.sample;
  if (!sample && !templates.has(source)) templates.set(source, templateOf(source.pool.library));
  return sample ?? templates.get(source)!;
}

function proxyPrototype(base: object): object {
  if (prototypes.has(base)) return prototypes.get(base)!;
  const prototype = Object.assign(Object.create(base) as object, { ref() {}, unref() {} });
  for (const [keys, clientOf] of [
    [OF_CONNECTION, realClientOf],
    [OF_POOL, sampleOf],
  ] as const) {
    for (const key of keys) {
      Object.defineProperty(prototype, key, {
        get(this: object): unknown {
          const handle = handleOf(this) as ConnectionHandle<Client> | undefined;
          return handle && Reflect.get(clientOf(handle) ?? {}, key);
        },
      });
    }
  }
  prototypes.set(base, prototype);
  return prototype;
}

/** Gives a client the events that a connection of its own would have had. */
export function eventsFor(client: Client, find: FindHandle<Client>): Caller {
  return {
    emit(event, payload) {
      const handle = find();
      const isWanted = event !== 'notification' || handle.session.scheduler.leftovers.listeners.has(handle);
      if (!isWanted || handle.releasedAt || realClientOf(handle) === client) return;
      // The scope reports a lost connection, so the process need not crash over it.
      if (client.listenerCount(event) > 0) client.emit(event, payload);
      if (event === 'error') nextTick(() => client.emit('end'));
    },
    settled() {
      // Past the client's own `emit`, which is silenced if the connection is its own.
      if (client.listenerCount('drain') > 0 && find().outstanding === 0)
        EventEmitter.prototype.emit.call(client, 'drain');
    },
  };
}

/** What `pool.connect()` gives inside a transaction: a client that can never reach another's connection. */
export function createProxy(find: FindHandle<Client>, { pool }: DataSource<Client>): Client {
  const proxy = createBlankClient(proxyPrototype((pool.library as Library).Client.prototype));
  let parsers: TypeOverrides | undefined;
  let fallback: TypeOverrides | undefined;
  const ownParsers = (): TypeOverrides =>
    (parsers ??= parsersOver(() => fallback ?? parsersOf(sampleOf(find()))));
  const around: Caller['around'] = (client, call) => {
    fallback = parsersOf(client);
    if (parsers) withParsers(parsers, client, call);
    else call();
  };
  const caller = eventsFor(proxy, find);
  caller.around = around;
  const methods: Partial<Client> = {
    query: (...args) => query(find, caller, args),
    setTypeParser: (...args) => ownParsers().setTypeParser(...args),
    getTypeParser: (...args) => ownParsers().getTypeParser(...args),
    getTransactionStatus: () => (find().isFailed ? 'E' : 'T'),
    connect: (callback) =>
      withCallback(callback, (done) =>
        nextTick(done, new Error('Client has already been connected. You cannot reuse a client.')),
      ),
    end(callback) {
      if (!find().isDiscarded) nextTick(() => proxy.emit('end'));
      find().release(true);
      return withCallback(callback, (done) => nextTick(done));
    },
  };
  return Object.assign(proxy, methods);
}

/** As pg's pool does, gives each borrower a `release` of its own, which works once. */
export function addRelease(client: Client): Client {
  const handle = handleOf(client);
  let released = false;
  const release = (error: unknown): void => {
    if (released) throw new Error('Release called on client which has already been released to the pool.');
    released = true;
    if (error) void client.end();
    else handle!.release();
  };
  if (handle) client.release = release;
  return client;
}
