// Finds the driver for what an ORM or an application names. It is the one place that lists them, and has no state.
import { createRequire } from 'node:module';
import * as mssql from '../../mssql/src/internal';
import * as pg from '../../pg/src/internal';
import type { DataSource, Dialect, ProxyingDriver, SpareConnection } from '../../sql/src/internal';

/** By the names that Knex and Sequelize give them. */
const PROXYING: Record<string, unknown> = { pg: pg.pgDriver, postgres: pg.pgDriver };

/** The driver for an ORM that keeps a pool of its own. */
export const driverNamed = (name: string): ProxyingDriver<object> | undefined =>
  Object.hasOwn(PROXYING, name) ? (PROXYING[name] as ProxyingDriver<object>) : undefined;

export const isPool = (value: unknown): value is object =>
  typeof value === 'object' &&
  value !== null &&
  ('totalCount' in value || ('transaction' in value && 'request' in value));

/** Enlists the pool of whichever driver it belongs to. */
export function enlistPool(pool: object): DataSource<unknown> {
  if (!isPool(pool)) throw new TypeError('A pool must be a pg.Pool or a sql.ConnectionPool.');
  const source =
    'totalCount' in pool ? pg.enlistPool(pool as unknown as pg.Pool) : mssql.enlistPool(pool as mssql.Pool);
  return source as DataSource<unknown>;
}

/** For the command line: a postgres:// URL, or else a SQL Server connection string. */
export function serverAt(connection: string): { dialect: Dialect; connect(): Promise<SpareConnection> } {
  const load = createRequire(__filename) as (name: string) => Record<string, new (config: unknown) => never>;
  if (/^postgres(ql)?:/.test(connection)) {
    const pool = new (load('pg').Pool!)({ connectionString: connection });
    return { dialect: pg.pgDriver.dialect, connect: () => pg.connectApart(pool) };
  }
  const pool = new (load('mssql').ConnectionPool!)(connection);
  return { dialect: mssql.mssqlDriver.dialect, connect: () => mssql.connectApart(pool) };
}
