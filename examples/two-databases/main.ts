import assert from 'node:assert/strict';
import pg from 'pg';
import { TransactionAbortedError, TransactionScope } from 'transaction-scope';
import { enableDistributedTransactions } from 'transaction-scope/distributed';
import { startPostgresServer } from '../../packages/test-support/src/postgres-server';

async function main(): Promise<void> {
  const servers = [await startPostgresServer(), await startPostgresServer()];
  const [orders, billing] = servers.map(({ url }) => new pg.Pool({ connectionString: url })) as [
    pg.Pool,
    pg.Pool,
  ];
  const distributed = await enableDistributedTransactions({ orders, billing });
  await orders.query('CREATE TABLE orders (id int)');
  await billing.query('CREATE TABLE invoices (number int UNIQUE INITIALLY DEFERRED)');

  async function placeOrder(id: number, invoice: number): Promise<void> {
    await using scope = new TransactionScope();
    await orders.query('INSERT INTO orders VALUES ($1)', [id]);
    await billing.query('INSERT INTO invoices VALUES ($1)', [invoice]);
    scope.complete();
  }

  await placeOrder(1, 100);
  // Billing finds the repeated number only at the commit, and the order goes with it.
  await assert.rejects(placeOrder(2, 100), TransactionAbortedError);

  const stored = [(await orders.query('TABLE orders')).rows, (await billing.query('TABLE invoices')).rows];
  console.log('After one good order and one with a repeated invoice number:', stored);
  assert.deepEqual(stored, [[{ id: 1 }], [{ number: 100 }]]);

  await distributed.close();
  await Promise.all([orders, billing].map((pool) => pool.on('error', () => {}).end()));
  await Promise.all(servers.map((server) => server.stop()));
}

void main();
