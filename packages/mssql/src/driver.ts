import { sqlServer } from '../../dialects/src/internal';
import { configureDriver, type Driver, type Pool as SqlPool } from '../../sql/src/internal';
import { databaseOf, MssqlConnection } from './connection';
import type { Pool, Tedious } from './private-api';

const DEFAULT_POOL_SIZE = 10;

export const mssqlDriver: Driver<Tedious> = {
  dialect: sqlServer,
  attach: (tedious, pool, observer) => new MssqlConnection(tedious, pool.library as Pool, observer),
};
// Pools with one login on one instance share a transaction's connection, whichever database they name.
configureDriver(mssqlDriver, { share: true });

/** Undefined where the login or the database is not spelled out, and so cannot be compared. */
function addressOf(pool: Pool): string | undefined {
  const { server, port, user, domain, authentication, options } = pool.config;
  const login = authentication?.options?.userName ?? user;
  if (!login || databaseOf(pool) === undefined) return undefined;
  const settings = Object.entries(options ?? {}).filter(
    ([key, value]) => key !== 'database' && value !== undefined && typeof value !== 'object',
  );
  return JSON.stringify([server, port, login, authentication?.options?.domain ?? domain, settings.sort()]);
}

async function openApart(pool: Pool): Promise<{ native: Tedious; close(): unknown }> {
  const Class = pool.constructor as new (config: object) => Pool;
  const own = new Class({ ...pool.config, pool: { max: 1 } }).on('error', () => {});
  await own.connect();
  const native = (await own.acquire(own)) as Tedious;
  return { native, close: () => (native.close(), own.release(native), own.close()) };
}

export const describePool = (pool: Pool): SqlPool<Tedious> => ({
  name: `SQL Server ${pool.config.server}`,
  library: pool,
  max: pool.config.pool?.max ?? DEFAULT_POOL_SIZE,
  address: addressOf(pool),
  acquire: (done) =>
    void (pool.acquire(pool) as Promise<Tedious>).then((it) => done(null, it), done as () => void),
  release(tedious, discard) {
    if (discard) tedious.close();
    pool.release(tedious);
  },
  openApart: () => openApart(pool),
});
