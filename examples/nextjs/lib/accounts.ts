// The data layer knows nothing of transactions.
import { pool } from './db';

export async function add(account: string, amount: number): Promise<void> {
  await pool.query('INSERT INTO entries (account, amount, note) VALUES ($1, $2, $3)', [
    account,
    amount,
    'transfer',
  ]);
  await pool.query('UPDATE accounts SET balance = balance + $2 WHERE name = $1', [account, amount]);
}

export async function balances(): Promise<{ name: string; balance: number }[]> {
  return (await pool.query('SELECT name, balance FROM accounts ORDER BY name')).rows;
}
