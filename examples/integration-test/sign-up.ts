import type pg from 'pg';
import { Transaction, TransactionScope } from 'transaction-scope';

export const SCHEMA = `
  CREATE TABLE example_teams (name text PRIMARY KEY);
  CREATE TABLE example_users (email text PRIMARY KEY, team text REFERENCES example_teams)`;

export async function signUp(
  pool: pg.Pool,
  email: string,
  team: string,
  welcome: (email: string) => void,
): Promise<void> {
  await using scope = new TransactionScope();
  Transaction.current?.onCommit(() => welcome(email));
  await pool.query('INSERT INTO example_teams VALUES ($1)', [team]);
  await pool.query('INSERT INTO example_users VALUES ($1, $2)', [email, team]);
  scope.complete();
}
