// Run by `bun test`. HOOKS says what rollbackEachTest() is given, or that it is not called.
import { afterAll, afterEach, beforeEach, expect, test } from 'bun:test';
import pg from 'pg';
import { TransactionScope } from 'transaction-scope';
import { enlist } from 'transaction-scope/pg';
import { rollbackEachTest } from 'transaction-scope/testing';

if (process.env.HOOKS === 'given') rollbackEachTest({ beforeEach, afterEach });
if (process.env.HOOKS === 'omitted') rollbackEachTest();

const pool = enlist(new pg.Pool({ connectionString: process.env.DATABASE_URL }));
afterAll(() => pool.end());

const write = (value: string): Promise<unknown> => pool.query('INSERT INTO notes VALUES ($1)', [value]);
const count = async (value: string): Promise<number | null> =>
  (await pool.query('SELECT FROM notes WHERE value = $1', [value])).rowCount;

afterEach(() => write('afterEach'));

test('a test reads its own write', async () => {
  await write('plain');
  expect(await count('plain')).toBe(1);
});

test('a test reads what its scope has committed', async () => {
  await TransactionScope.run(() => write('scoped'));
  expect(await count('scoped')).toBe(1);
});
