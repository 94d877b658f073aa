// Under autoEnlist alone, a library that was not set up takes part or is refused. It never autocommits.
import knex from 'knex';
import pg from 'pg';
import { Sequelize } from 'sequelize';
import { TransactionScope } from 'transaction-scope';
import { autoEnlist } from 'transaction-scope/pg';
import { fail, failureOf } from '../../test-support/src/promises';
import { useDatabase } from './fixture';

autoEnlist(pg);
const db = useDatabase((pool) => pool);
const { run } = TransactionScope;

test('a copy of pg that is loaded after autoEnlist is covered', async () => {
  const pgp = jest.requireActual('pg-promise')();
  expect(pgp.pg.Client).not.toBe(pg.Client);
  const database = pgp(db.url);
  await expect(run(() => db.insert(1, database).then(fail))).rejects.toThrow('boom');
  await database.$pool.end();
  expect(await db.stored()).toEqual([]);
});

test.each([
  ['Knex', () => knex({ client: 'pg', connection: db.url, log: { warn() {} } }), 'raw', 'destroy'],
  ['Sequelize', () => new Sequelize(db.url, { logging: false }), 'query', 'close'],
])('%s, cold or warm, stores nothing from a scope that rolls back', async (_, open, query, close) => {
  for (const warm of [false, true]) {
    const orm = open();
    if (warm) await Promise.all([orm[query]('SELECT 1'), orm[query]('SELECT 2')]);
    const insert = (id) => orm[query](`INSERT INTO items VALUES (${id})`);
    for (const _round of [1, 2])
      await failureOf(run(() => Promise.allSettled([1, 2, 3].map(insert)).then(fail)));
    await orm[close]();
  }
  expect(await db.stored()).toEqual([]);
});
