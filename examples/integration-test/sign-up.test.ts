import { afterAll, beforeAll, beforeEach, expect, jest, test } from '@jest/globals';
import type pg from 'pg';
import { type StartedDatabase, startPostgres } from 'transaction-scope/testcontainers';
import { rollbackEachTest } from 'transaction-scope/testing';
import { SCHEMA, signUp } from './sign-up';

rollbackEachTest();

let database: StartedDatabase<pg.Pool>;
// A container, unless DATABASE_URL names a server.
beforeAll(async () => void (database = await startPostgres({ url: process.env.DATABASE_URL })), 120_000);
afterAll(() => database.stop());
// Undone with the rest, so that an existing database is left as it was.
beforeEach(() => database.pool.query(SCHEMA));

const teams = async (): Promise<unknown[]> => (await database.pool.query('TABLE example_teams')).rows;

test('signing up makes a team, and sends a welcome', async () => {
  const welcome = jest.fn();
  await signUp(database.pool, 'user@example.com', 'red', welcome);
  expect(await teams()).toEqual([{ name: 'red' }]);
  expect(welcome).toHaveBeenCalledWith('user@example.com');
});

test('a repeated address leaves no team behind, and sends nothing', async () => {
  const welcome = jest.fn();
  await signUp(database.pool, 'user@example.com', 'red', () => {});
  await expect(signUp(database.pool, 'user@example.com', 'blue', welcome)).rejects.toThrow('duplicate key');
  expect(await teams()).toEqual([{ name: 'red' }]);
  expect(welcome).not.toHaveBeenCalled();
});
