import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { TransactionAbortedError, TransactionScope, TransactionScopeOption } from 'transaction-scope';
import { enlist } from 'transaction-scope/pg';
import { startPostgresServer } from '../../packages/test-support/src/postgres-server';
import { Accounts } from './accounts';

async function tour(accounts: Accounts): Promise<void> {
  async function transfer(amount: number): Promise<void> {
    await using scope = new TransactionScope();
    await accounts.add('savings', amount);
    await accounts.add('checking', -amount);
    scope.complete();
  }

  async function audit(note: string): Promise<void> {
    await using scope = new TransactionScope(TransactionScopeOption.RequiresNew);
    await accounts.audit(note);
    scope.complete();
  }

  async function show(title: string, checking: number, savings: number): Promise<void> {
    const balances = await accounts.balances();
    console.log(title.padEnd(58), balances);
    assert.deepEqual(balances, { checking, savings });
  }

  await show('At the start', 100, 0);

  await transfer(30);
  await show('Commit: move 30', 70, 30);

  await assert.rejects(transfer(500), /violates check constraint/);
  await show('Rollback: 500 is credited, then the debit fails', 70, 30);

  await assert.rejects(async () => {
    await using scope = new TransactionScope();
    await transfer(10);
    {
      await using _check = new TransactionScope({ name: 'fraud check' });
    }
    scope.complete();
  }, TransactionAbortedError);
  await show('Veto: move 10, but an inner scope does not complete', 70, 30);

  {
    await using _scope = new TransactionScope();
    await transfer(20);
    await audit('tried to move 20');
  }
  await show('RequiresNew: move 20, write an audit row, roll back', 70, 30);
  const notes = await accounts.auditNotes();
  console.log('  the audit table'.padEnd(58), notes);
  assert.deepEqual(notes, ['tried to move 20']);

  const results = await Promise.allSettled(Array.from({ length: 20 }, () => transfer(5)));
  const committed = results.filter((result) => result.status === 'fulfilled').length;
  await show(`Concurrent: 20 transfers of 5, of which ${committed} commit`, 0, 100);
}

async function main(): Promise<void> {
  const server = process.env.DATABASE_URL ? undefined : await startPostgresServer();
  // A schema of its own leaves an existing database as it was.
  const schema = `bank_${randomBytes(6).toString('hex')}`;
  const pool = enlist(new pg.Pool({ connectionString: server?.url ?? process.env.DATABASE_URL }));
  pool.options.onConnect = (client) => client.query(`SET search_path = ${schema}`);
  try {
    await pool.query(`
      CREATE SCHEMA ${schema};
      CREATE TABLE accounts (name text PRIMARY KEY, balance int NOT NULL CHECK (balance >= 0));
      CREATE TABLE audit (note text NOT NULL);
      INSERT INTO accounts VALUES ('checking', 100), ('savings', 0)`);
    await tour(new Accounts(pool)).finally(() => pool.query(`DROP SCHEMA ${schema} CASCADE`));
  } finally {
    // The server's shutdown may reach a client that is still closing.
    await pool.on('error', () => {}).end();
    await server?.stop();
  }
}

void main();
