// Every use of the private parts of Knex is in this file.
import { currentContext, intercept, InvalidOperationError, type Method } from '../../core/src/internal';
import {
  checkClientClass,
  type Client,
  enlistPool,
  leaseOfHandle,
  type Pool,
  setSharing,
  socketOf,
  Source,
} from '../../pg/src/internal';
import { outside } from '../../sql/src/internal';

interface Tarn {
  max: number;
  acquire(): { promise: Promise<Client> };
  release(client: Client): boolean;
  destroy: Method;
}

export interface KnexClient {
  driverName: string;
  driver?: { Client: { prototype: object } };
  config: { pool?: { afterCreate?: unknown }; connectionPool?: object };
  connectionSettings: { stream?: unknown };
  pool: Tarn | undefined;
  acquireRawConnection: Method;
  cancelQuery: Method;
}

/** Knex sets this on a connection that must not be used again. */
const DISPOSED = '__knex__disposed';
const TIMED_OUT = 'a Knex query timed out, and may have run all the same';

const sources = new WeakMap<Tarn, Source>();
const patched = new WeakSet<object>();

/** The pool is patched rather than the client, which `withUserParams` copies without its methods. */
function enlistTarn(knex: KnexClient, tarn: Tarn): Source {
  const acquire = tarn.acquire.bind(tarn);
  const release = tarn.release.bind(tarn);
  const { prototype } = knex.driver!.Client;
  checkClientClass(prototype);
  const source: Source = new Source({
    name: 'Knex',
    clientPrototype: prototype,
    capacity: () => tarn.max,
    socketFactory: () => knex.connectionSettings.stream,
    hasSetUp: () => Boolean(knex.config.pool?.afterCreate ?? knex.config.connectionPool),
    preparesEachUse: () => false,
    take: (done) =>
      void source.takeWith(() => acquire().promise).then((client) => done(undefined, client), done as Method),
    giveBack(client, discard) {
      if (discard) {
        Reflect.set(client, DISPOSED, 'closed by transaction-scope, as its state is unknown');
        socketOf(client).destroy();
      }
      source.release(client, () => release(client));
    },
  });

  intercept(tarn, 'acquire', () => ({ promise: source.acquire(currentContext()).then(watchTimeout) }));
  intercept(tarn, 'release', (_, __, [client]) => {
    source.takeBack(client as Client);
    return true;
  });
  intercept(tarn, 'destroy', (_, destroy) => {
    source.closing();
    return outside(destroy);
  });
  return source;
}

function watchTimeout(client: Client): Client {
  const lease = leaseOfHandle(client);
  return lease ? Object.defineProperty(client, DISPOSED, { set: () => void lease.abort(TIMED_OUT) }) : client;
}

function patchDialect(dialect: KnexClient): void {
  if (patched.has(dialect)) return;
  if (typeof dialect.acquireRawConnection !== 'function' || typeof dialect.cancelQuery !== 'function')
    throw new InvalidOperationError('UNSUPPORTED', 'transaction-scope needs Knex 3.');
  patched.add(dialect);
  intercept(dialect, 'acquireRawConnection', (knex, open) => {
    const source = sources.get(knex.pool!);
    return source ? source.openWith(open) : open();
  });
  // Knex would cancel whatever runs on the transaction's connection, which need not be this query.
  intercept(dialect, 'cancelQuery', (_, cancel, [client]) => {
    return leaseOfHandle(client as Client)?.abort(TIMED_OUT) ? Promise.resolve() : cancel(client);
  });
}

export function enlistClient(knex: KnexClient, share: boolean): void {
  patchDialect(Object.getPrototypeOf(knex) as KnexClient);
  const adopt = (tarn: Tarn | undefined): Tarn | undefined => {
    if (!tarn) return undefined;
    const external = knex.config.connectionPool;
    if (external && external !== tarn) sources.set(tarn, enlistPool(external as Pool));
    else if (!sources.has(tarn)) sources.set(tarn, enlistTarn(knex, tarn));
    setSharing(sources.get(tarn), share);
    return tarn;
  };
  // `knex.initialize()` makes a new pool.
  let pool = adopt(knex.pool);
  Object.defineProperty(knex, 'pool', {
    configurable: true,
    enumerable: true,
    get: () => pool,
    set: (next: Tarn | undefined) => void (pool = adopt(next)),
  });
}
