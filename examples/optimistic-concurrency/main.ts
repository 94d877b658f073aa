import assert from 'node:assert/strict';
import mssql from 'mssql';
import pg from 'pg';
import * as mssqlAdapter from 'transaction-scope/mssql';
import * as pgAdapter from 'transaction-scope/pg';
import { mssqlConfig } from '../../packages/test-support/src/mssql-config';
import { startPostgresServer } from '../../packages/test-support/src/postgres-server';
import { startTdsServer } from '../../packages/test-support/src/tds/server';
import { readStock, sell, type Sql, StaleError } from './stock';

async function race(name: string, sql: Sql): Promise<void> {
  await sql`CREATE TABLE stock (quantity int, version int); CREATE TABLE sales (quantity int); INSERT INTO stock VALUES (10, 1)`;
  const seen = await readStock(sql);
  const results = await Promise.allSettled([sell(sql, seen, 3), sell(sql, seen, 3)]);
  const outcome = {
    stale: results.filter((it) => it.status === 'rejected' && it.reason instanceof StaleError).length,
    sales: (await sql`SELECT quantity FROM sales`).rows.length,
    ...(await readStock(sql)),
  };
  console.log(`Two sales of 3 from one reading of 10, through ${name}:`, outcome);
  assert.deepEqual(outcome, { stale: 1, sales: 1, quantity: 7, version: 2 });
}

async function main(): Promise<void> {
  const postgres = await startPostgresServer();
  const pgPool = pgAdapter.enlist(new pg.Pool({ connectionString: postgres.url }));
  await race('pg', async (text, ...values) => {
    const { rows, rowCount } = await pgPool.query(
      text.reduce((all, part, i) => `${all}$${i}${part}`),
      values,
    );
    return { rows, count: rowCount ?? 0 };
  });
  await pgPool.on('error', () => {}).end();

  const standIn = await startTdsServer(postgres.url);
  const mssqlPool = await mssqlAdapter.enlist(new mssql.ConnectionPool(mssqlConfig(standIn.url))).connect();
  await race('mssql', async (text, ...values) => {
    const { recordset, rowsAffected } = await mssqlPool.query(text, ...values);
    return { rows: recordset, count: rowsAffected[0] ?? 0 };
  });
  await mssqlPool.close();
  await standIn.stop();
  await postgres.stop();
}

void main();
