import pg from 'pg';
import PgPool from 'pg-pool';
import { Transaction, TransactionScope } from 'transaction-scope';
import { autoEnlist, enlist, exclude } from 'transaction-scope/pg';
import { useDatabase } from './fixture';

autoEnlist(pg);
autoEnlist(pg);
const db = useDatabase((pool) => pool);
const { run } = TransactionScope;
const UNDO = new Error('undo');
const rolledBack = (work) => expect(run(() => work().then(() => Promise.reject(UNDO)))).rejects.toBe(UNDO);

const bare = {
  async query(text, values, config = {}) {
    const client = new pg.Client({ connectionString: db.url, ...config });
    await client.connect();
    return client.query(text, values).finally(() => client.end());
  },
};

test('a pool takes part without enlist, also through a method bound beforehand', async () => {
  const bound = { query: db.pool.query.bind(db.pool) };
  await db.insert(1, bound);
  await rolledBack(() => Promise.all([db.insert(2, bound), db.insert(3), db.insert(4, bound)]));
  await run(() => db.insert(5));
  expect(await db.stored()).toEqual([1, 5]);
});

test('clients connected and ended around each statement share one transaction', async () => {
  const work = async () => {
    await db.insert(1, bare);
    await Promise.all([db.insert(2, bare), db.insert(3, bare)]);
    expect(await db.backend(bare)).toBe(await db.backend(bare));
  };
  await rolledBack(work);
  expect(await db.stored()).toEqual([]);
  await run(work);
  await db.insert(4, bare);
  expect(await db.stored()).toEqual([1, 2, 3, 4]);
});

test('each such client keeps its own type parsers', async () => {
  await run(async () => {
    const types = { getTypeParser: () => (text) => `<${text}>` };
    expect((await bare.query('SELECT 1 AS a')).rows).toEqual([{ a: 1 }]);
    expect((await bare.query('SELECT 1 AS a', [], { types })).rows).toEqual([{ a: '<1>' }]);
  });
});

test('a client connected before the scope takes part, and works afterwards', async () => {
  const client = new pg.Client(db.url);
  await client.connect();
  await rolledBack(() => db.insert(1, client));
  await db.insert(2, client);
  await run(() => db.insert(3, client).then(() => client.end()));
  expect(await db.stored()).toEqual([2, 3]);
});

test('a client connected inside the scope is refused after it', async () => {
  const client = new pg.Client(db.url);
  await run(() => client.connect());
  await expect(db.insert(1, client)).rejects.toMatchObject({ code: 'SCOPE_ENDED' });
});

test('a pool of the pg-pool package takes part, idle or busy', async () => {
  const pool = new PgPool({ connectionString: db.url, max: 1 });
  await rolledBack(() => db.insert(1, pool));
  await Promise.all([pool.query('SELECT pg_sleep(0.05)'), rolledBack(() => db.insert(2, pool))]);
  await run(() => db.insert(3, pool));
  await pool.end();
  expect(await db.stored()).toEqual([3]);
});

test('a pool of clients that cannot take part is refused in a scope, and left alone outside', async () => {
  class Foreign extends pg.Client {}
  Foreign.prototype._handleParseComplete = undefined;
  const pool = new PgPool({ Client: Foreign });
  await pool.end();
  await expect(pool.connect()).rejects.toThrow(/after calling end/);
  await expect(run(() => pool.connect())).rejects.toMatchObject({ code: 'UNSUPPORTED' });
});

describe('an excluded pool', () => {
  test.each([false, true])('commits by itself in a scope (used before: %s)', async (used) => {
    if (used) await db.backend();
    const pool = exclude(db.pool);
    await rolledBack(async () => {
      await db.insert(1, pool);
      await db.own((client) => db.insert(2, client));
      await db.insert(3, db.newPool());
    });
    expect(await db.stored()).toEqual([1, 2]);
  });

  test('serves a timer that a scope started, and calls back in its caller’s scope', async () => {
    const pool = exclude(db.pool);
    const current = () =>
      new Promise((resolve) => pool.query('SELECT 1', () => resolve(Transaction.current)));
    const { job } = await run(async () => {
      expect(await current()).toBe(Transaction.current);
      return { job: new Promise((resolve) => setTimeout(() => resolve(db.insert(1, pool)), 20)) };
    });
    await job;
    expect([await current(), await db.stored()]).toEqual([undefined, [1]]);
  });

  test('cannot be enlisted too, and has to be a pool', () => {
    expect(() => enlist(exclude(db.pool))).toThrow(/both enlist\(\) and exclude\(\)/);
    expect(() => exclude(enlist(db.newPool()))).toThrow(/both enlist\(\) and exclude\(\)/);
    expect(() => exclude(new pg.Client())).toThrow(TypeError);
  });
});
