// What the application, or a tracer, has put around a pool's methods runs in a scope as it does outside.
import { once } from 'node:events';
import { neonConfig, Pool as NeonPool } from '@neondatabase/serverless';
import pg from 'pg';
import { TransactionScope } from 'transaction-scope';
import { enlist } from 'transaction-scope/pg';
import { fail, failureOf } from '../../test-support/src/promises';
import { useDatabase } from './fixture';

const db = useDatabase((pool) => pool);
const { run } = TransactionScope;
const rename = (text) => text.replace('things', 'items');

afterEach(() => jest.restoreAllMocks());

function wrapPrototype() {
  const { query } = pg.Pool.prototype;
  jest.spyOn(pg.Pool.prototype, 'query').mockImplementation(function (text, ...rest) {
    return query.call(this, rename(text), ...rest);
  });
}

describe.each([
  [
    'a subclass',
    () => {
      class Renaming extends pg.Pool {
        query(text, ...rest) {
          return super.query(rename(text), ...rest);
        }
      }
      return enlist(Object.setPrototypeOf(db.newPool(), Renaming.prototype));
    },
  ],
  [
    'a wrapper on the pool',
    () => {
      const query = db.pool.query.bind(db.pool);
      return enlist(Object.assign(db.pool, { query: (text, ...rest) => query(rename(text), ...rest) }));
    },
  ],
  ['an earlier wrapper on the class', () => (wrapPrototype(), enlist(db.pool))],
  ['a later wrapper on the class', () => (enlist(db.pool), wrapPrototype(), db.pool)],
])('the query of %s', (_, open) => {
  test('runs, and its statement is in the transaction', async () => {
    const pool = open();
    const insert = (id) => pool.query('INSERT INTO things VALUES ($1)', [id]);
    await expect(run(() => insert(1).then(fail))).rejects.toThrow('boom');
    await run(() => void insert(2));
    await expect(run(() => insert(2))).rejects.toMatchObject(db.duplicate);
    expect(await db.stored()).toEqual([2]);
  });

  test('has the settings of the pool’s other statements', async () => {
    const pool = open();
    const { rows } = await run(async () => {
      await pool.query("SET application_name = 'mine'");
      return pool.query('SHOW application_name');
    });
    expect(rows).toEqual([{ application_name: 'mine' }]);
  });
});

function withConnect(body) {
  const connect = db.pool.connect.bind(db.pool);
  return enlist(Object.assign(db.pool, { connect: (done) => body(connect, done) }));
}

test.each([
  ['ignores its callback', (connect) => connect(), /ignores its callback/],
  ['rejects', async () => fail(), 'boom'],
  ['rejects after passing its callback on', async (connect, done) => (connect(done), fail()), 'boom'],
  ['throws after that', (connect, done) => connect(done).then(), /undefined/],
])('a connect that %s fails the scope at once, and keeps no client', async (_, body, message) => {
  const pool = withConnect(body);
  const released = body.length === 0 ? undefined : once(pool, 'release');
  await expect(run(() => db.insert(1, pool))).rejects.toThrow(message);
  await released;
  expect([pool.totalCount - pool.idleCount, await db.stored()]).toEqual([0, []]);
});

test('a connect that both resolves and calls back serves a scope', async () => {
  const pool = withConnect((connect, done) =>
    connect().then((client) => (process.nextTick(done, null, client), client)),
  );
  await run(() => db.insert(1, pool));
  expect(await db.stored()).toEqual([1]);
});

test('a connect that calls back twice leaves the client with its transaction', async () => {
  const pool = withConnect((connect, done) => connect((...results) => (done(...results), done(...results))));
  await run(async () => {
    await db.insert(1, pool);
    expect(pool.idleCount).toBe(0);
  });
  expect(await db.stored()).toEqual([1]);
});

test('a tracer that comes after the pool has connected sees its queries', async () => {
  await enlist(db.pool).query('SELECT 1');
  const traced = jest.spyOn(pg.Client.prototype, 'query');
  await db.pool.query('SELECT 2');
  await run(() => db.pool.query('SELECT 3'));
  expect(traced.mock.calls.map(([text]) => text)).toEqual(expect.arrayContaining(['SELECT 2', 'SELECT 3']));
});

test('Neon’s pool does not turn to HTTP inside a scope', async () => {
  const fetched = jest.fn(async () => Response.json({ fields: [], rows: [] }));
  Object.assign(neonConfig, { poolQueryViaFetch: true, fetchFunction: fetched });
  const pool = enlist(Object.assign(new NeonPool({ connectionString: db.url }), { Client: pg.Client }));
  await failureOf(run(() => db.insert(1, pool).then(fail)));
  await run(() => db.insert(2, pool));
  expect([fetched.mock.calls.length, await db.stored()]).toEqual([0, [2]]);
  await pool.query('SELECT 1');
  await pool.end();
  expect(fetched).toHaveBeenCalledTimes(1);
});
