// Under autoEnlist alone, a library that was not set up takes part or is refused. It never autocommits.
import { AsyncResource } from 'node:async_hooks';
import { neon, neonConfig } from '@neondatabase/serverless';
import knex from 'knex';
import pg from 'pg';
import { Sequelize } from 'sequelize';
import { Pool as Tarn } from 'tarn';
import { TransactionScope } from 'transaction-scope';
import { autoEnlist, enlist } from 'transaction-scope/pg';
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

function openTarn(validate = undefined) {
  async function create() {
    const client = new pg.Client(db.url);
    await client.connect();
    return client;
  }
  const pool = new Tarn({ min: 0, max: 3, create, validate, destroy: (it) => it.end() });
  async function query(text) {
    const client = await pool.acquire().promise;
    return client.query(text).finally(() => pool.release(client));
  }
  return { pool, query, close: () => pool.destroy() };
}

test.each([
  ['knex', () => knex({ client: 'pg', connection: db.url, searchPath: 'public' }), 'raw', 'destroy'],
  ['sequelize', () => new Sequelize(db.url, { logging: false }), 'query', 'close'],
  ['tarn', openTarn, 'query', 'close'],
])(
  'a pool that %s keeps is refused by name, and goes on working outside',
  async (name, open, query, close) => {
    const library = open();
    const insert = (id) => library[query](`INSERT INTO items VALUES (${id})`);
    await expect(run(() => library[query]('TABLE items').catch(() => {}))).rejects.toThrow(/aborted.*keeps/);
    for (const first of [1, 4]) {
      const refusals = await Promise.all([0, 0, 0].map(() => failureOf(run(() => insert(0)))));
      for (const { message } of refusals) expect(message).toContain(`a pool that ${name} keeps`);
      await Promise.all([first, first + 1, first + 2].map(insert));
    }
    await library[close]();
    expect(await db.stored()).toEqual([1, 2, 3, 4, 5, 6]);
  },
);

describe('a transaction of a Knex that is not enlisted', () => {
  let orm;
  beforeEach(() => (orm = knex({ client: 'pg', connection: db.url, pool: { min: 0, max: 1 } })));
  afterEach(() => orm.destroy());

  test.each([{}, { isolationLevel: 'repeatable read' }])('with %j is refused by name', async (config) => {
    async function work() {
      const own = await orm.transaction(config);
      await own('items')
        .insert({ id: 1 })
        .then(own.commit, (error) => own.rollback().then(() => Promise.reject(error)));
    }
    await expect(run(work)).rejects.toThrow(/a pool that knex keeps/);
    await orm('items').insert({ id: 2 });
    expect(await db.stored()).toEqual([2]);
  });

  test('that was begun outside a scope, and is ended in one, is not left open in the pool', async () => {
    const own = await orm.transaction();
    await own('items').insert({ id: 1 });
    await run(() => own.rollback());
    await orm('items').insert({ id: 2 });
    expect(await db.stored()).toEqual([2]);
  });
});

test('a function that writes is refused too once the scope has aborted, or has ended', async () => {
  await db.observer.query(
    "CREATE OR REPLACE FUNCTION add_item() RETURNS void AS 'INSERT INTO items VALUES (1)' LANGUAGE sql",
  );
  const library = openTarn();
  const call = () => failureOf(library.query('SELECT add_item()'));
  await expect(run(() => library.query('SELECT oid FROM pg_type, add_item()'))).rejects.toThrow(/keeps/);
  let late;
  await failureOf(run(() => ((late = AsyncResource.bind(call)), call().then(call))));
  await late();
  await library.close();
  expect(await db.stored()).toEqual([]);
});

test('so is a view that writes', async () => {
  await db.observer
    .query(`CREATE FUNCTION added() RETURNS int AS 'INSERT INTO items VALUES (1) RETURNING 1' LANGUAGE sql;
    CREATE VIEW adding AS SELECT added()::oid AS oid`);
  const library = openTarn();
  const read = (text) => library.query(text).catch((error) => error.message);
  const messages = [];
  for (const text of [
    'SELECT typname FROM pg_type, adding',
    'SELECT oid FROM adding UNION SELECT oid FROM pg_type',
  ])
    await failureOf(run(async () => messages.push(await read(text), await read(text))));
  await library.close();
  await db.observer.query('DROP FUNCTION added CASCADE');
  expect([messages, await db.stored()]).toEqual([Array(4).fill(expect.stringContaining('keeps')), []]);
});

test('a pool whose test of a connection is refused does not try for ever', async () => {
  const tested = jest.fn((client) => client.query('SELECT now()'));
  const library = openTarn(async (client) => {
    while (!(await tested(client).catch(() => false)) && tested.mock.calls.length < 9);
    return true;
  });
  await library.query('SELECT 1');
  tested.mockClear();
  await expect(run(() => library.query('TABLE items'))).rejects.toThrow(/a pool that tarn keeps/);
  await library.close();
  expect(tested).toHaveBeenCalledTimes(2);
});

test('nor does one that reads a table for that, and replaces each connection that fails', async () => {
  const { pool, close } = openTarn((client) => !client.isBroken);
  const read = (client) => client.query('SELECT 1 FROM items LIMIT 1');
  async function insert(id, triesLeft = 100) {
    const client = await pool.acquire().promise;
    client.isBroken = !(await read(client).then(
      () => read(client),
      () => false,
    ));
    if (!client.isBroken) return db.insert(id, client).finally(() => pool.release(client));
    pool.release(client);
    return triesLeft > 0 ? insert(id, triesLeft - 1) : fail();
  }
  await expect(run(() => insert(1))).rejects.toThrow(/a pool that tarn keeps/);
  await insert(2);
  await close();
  expect(await db.stored()).toEqual([2]);
});

test('a request of a copy of Neon’s driver that cannot be reached is refused too', async () => {
  const send = (headers) => fetch('data:,answer', { headers }).then((it) => it.text());
  const asNeon = () => send({ 'Neon-Connection-String': 'any' });
  await expect(run(asNeon)).rejects.toThrow(/over HTTP/);
  expect([await asNeon(), await run(() => send({}))]).toEqual(['answer', 'answer']);
});

test('a statement that would go over HTTP is refused inside a scope', async () => {
  const fetched = jest.fn(async () => Response.json({ fields: [], rows: [] }));
  neonConfig.fetchFunction = fetched;
  const vercel = enlist(Object.assign(db.newPool(), { sql: fetched }));
  for (const sql of [neon('postgres://user:password@127.0.0.1/name'), vercel.sql.bind(vercel)]) {
    await expect(run(() => sql`DELETE FROM items`)).rejects.toThrow(/over HTTP/);
    await sql`DELETE FROM items`;
  }
  expect(fetched).toHaveBeenCalledTimes(2);
});
