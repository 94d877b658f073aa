import { randomUUID } from 'node:crypto';
import pg from 'pg';
import { TransactionScope } from 'transaction-scope';
import { mssqlConfig } from '../../test-support/src/mssql-config';

// eslint-disable-next-line @typescript-eslint/no-require-imports -- it is slow to load, and the soak starts 500 workers
const mssql = () => require('mssql');

// As in separate processes, no two pools share a transaction's connection.
const apart = (config) => ({ ...config, options: { ...config.options, appName: randomUUID() } });

export const LEDGER = 'CREATE TABLE ledger (id int PRIMARY KEY, amount int)';

export async function openPool(url) {
  const pool = url.startsWith('mssql')
    ? await new (mssql().ConnectionPool)(apart(mssqlConfig(url))).connect()
    : new pg.Pool({ connectionString: url });
  return pool.on('error', () => {});
}
export const closePool = (pool) => (pool.end ? pool.end() : pool.close());
export const rowsOf = async (pool, text) =>
  pool.query(text).then((result) => result.rows ?? result.recordset);

/** The first pool is the decider. */
export const transfer = ([from, to], id, amount = 5) =>
  TransactionScope.run(async () => {
    await from.query(`INSERT INTO ledger VALUES (${id}, ${-amount})`);
    await to.query(`INSERT INTO ledger VALUES (${id}, ${amount})`);
  });
