import { randomUUID } from 'node:crypto';
import pg from 'pg';
import { IsolationLevel, Transaction, TransactionScope } from 'transaction-scope';
import { enlist } from 'transaction-scope/pg';
import { startProxy } from '../../test-support/src/tcp-proxy';
import { failureOf } from '../../test-support/src/promises';
import { useDatabase } from './fixture';

const db = useDatabase();
const { run } = TransactionScope;
const INSERT = 'INSERT INTO items VALUES ($1)';
const callback = (start) =>
  new Promise((resolve, reject) => start((error, result) => (error ? reject(error) : resolve(result))));
const withClient = (use) => async (pool) => {
  const client = await pool.connect();
  await use(client);
  client.release();
};

const forms = {
  'text alone': (pool) => pool.query('INSERT INTO items VALUES (1)'),
  'text and values': (pool) => pool.query(INSERT, [1]),
  'a config object': (pool) => pool.query({ text: INSERT, values: [1] }),
  'a named statement': (pool) => pool.query({ name: randomUUID(), text: INSERT, values: [1] }),
  'a callback': (pool) => callback((done) => pool.query(INSERT, [1], done)),
  'a client': withClient((client) => client.query(INSERT, [1])),
  'a callback in the config': withClient((client) =>
    callback((done) => client.query({ text: INSERT, values: [1], callback: done })),
  ),
  'a pg.Query': withClient((client) => callback((done) => client.query(new pg.Query(INSERT, [1], done)))),
  'a client by callback': (pool) =>
    callback((done) =>
      pool.connect((_error, client, release) =>
        client.query(INSERT, [1], (error) => {
          release();
          done(error);
        }),
      ),
    ),
};

describe.each([{}, { pipeline: true }])('on a pool with %j', (config) => {
  test.each(Object.keys(forms))('%s rolls back and commits with the scope', async (form) => {
    const pool = db.newPool(config);
    for (const complete of [false, true]) {
      {
        await using scope = new TransactionScope();
        await forms[form](pool);
        expect((await pool.query('SELECT id FROM items')).rows).toEqual([{ id: 1 }]);
        expect(await db.stored()).toEqual([]);
        if (complete) scope.complete();
      }
      expect(await db.stored()).toEqual(complete ? [1] : []);
    }
  });

  test.each(Object.keys(forms))('%s autocommits outside a scope', async (form) => {
    await forms[form](db.newPool(config));
    expect(await db.stored()).toEqual([1]);
  });

  test.each(['text alone', 'text and values'])(
    'N statements cost N+1 round trips, starting with %s',
    async (form) => {
      await using proxy = await startProxy(db.url);
      const pool = db.newPool({ ...config, connectionString: proxy.url }).on('error', () => {});
      await pool.query('SELECT 1');
      proxy.roundTrips = 0;
      await run(async () => {
        await forms[form](pool);
        await db.insert(2, pool);
      });
      expect(proxy.roundTrips).toBe(3);
    },
  );

  test.each(['text alone', 'text and values'])('if BEGIN fails, %s does not run', async (form) => {
    await using proxy = await startProxy(db.url);
    proxy.rewrite = (chunk) => Buffer.from(chunk.toString('latin1').replace('BEGIN', 'BOGUS'), 'latin1');
    const pool = db.newPool({ ...config, connectionString: proxy.url });
    await expect(run(() => forms[form](pool).catch(() => {}))).rejects.toMatchObject({
      code: 'TRANSACTION_ABORTED',
    });
    expect(await db.stored()).toEqual([]);
  });
});

test('results and error positions of a first statement are as they are outside a scope', async () => {
  for (const args of [['SELECT 1 AS a; SELECT 2 AS b'], ['SELECT $1::int AS a', [1]], ['']]) {
    const shape = async () =>
      [await db.pool.query(...args)]
        .flat()
        .map(({ command, rowCount, rows }) => ({ command, rowCount, rows }));
    expect(await run(shape)).toEqual(await shape());
  }
  const bad = () => db.pool.query('SELECT nope FROM items');
  expect(await failureOf(run(bad))).toMatchObject({
    code: '42703',
    position: (await failureOf(bad())).position,
  });
});

test('a named first statement that fails to parse is not taken as prepared', async () => {
  const pool = db.newPool({ max: 1 });
  await expect(run(() => pool.query({ name: 'n', text: 'SELECT nope' }))).rejects.toMatchObject({
    code: '42703',
  });
  expect((await run(() => pool.query({ name: 'n', text: 'SELECT 1 AS a' }))).rows).toEqual([{ a: 1 }]);
});

test('a first statement that pg itself rejects leaves the transaction usable', async () => {
  const circular = {};
  circular.self = circular;
  for (const [id, values] of [
    [1, 'not an array'],
    [2, [circular]],
  ]) {
    await run(async () => {
      await expect(db.pool.query(INSERT, values)).rejects.toThrow(/array|circular/);
      await db.insert(id);
      expect(await db.stored()).not.toContain(id);
    });
  }
  expect(await db.stored()).toEqual([1, 2]);
});

test('a scope with no statement touches no database', async () => {
  await run(async () => (await db.pool.connect()).release());
  expect(db.pool.totalCount).toBe(0);
});

test('100 statements at once use one connection, in order, with no driver warning', async () => {
  const warn = jest.spyOn(process, 'emitWarning');
  const ids = Array.from({ length: 100 }, (_, i) => i);
  const text = 'INSERT INTO items VALUES ($1) RETURNING (SELECT count(*)::int FROM items) AS before';
  const results = await run(() => Promise.all(ids.map((id) => db.pool.query(text, [id]))));
  expect(results.map((result) => result.rows[0].before)).toEqual(ids);
  expect(db.pool.totalCount).toBe(1);
  expect(warn).not.toHaveBeenCalled();
});

test('ten clients taken in turn share one connection and one transaction', async () => {
  const seen = new Set();
  const note = withClient(async (client) => {
    expect(client).toBeInstanceOf(pg.Client);
    seen.add((await client.query('SELECT pg_current_xact_id() AS id')).rows[0].id);
  });
  await run(async () => {
    for (let i = 0; i < 10; i++) await note(db.pool);
  });
  expect([seen.size, db.pool.totalCount]).toEqual([1, 1]);
});

test('callbacks run in the context of whoever passed them, and pool events in none', async () => {
  const pool = db.newPool({ max: 1 });
  const inEvents = [];
  for (const event of ['connect', 'acquire', 'release'])
    pool.on(event, () => inEvents.push(Transaction.current));
  const seen = () => new Promise((resolve) => pool.query('SELECT 1', () => resolve(Transaction.current)));
  const inside = () => run(async () => expect(await seen()).toBe(Transaction.current));
  const [, outside] = await Promise.all([inside(), seen(), inside()]);
  expect(outside).toBeUndefined();
  expect(new Set(inEvents)).toEqual(new Set([undefined]));
});

test('set-up that a connect listener does not await runs before the transaction', async () => {
  db.pool.on('connect', (client) => client.query("SET application_name = 'set up'"));
  await failureOf(run(() => db.insert(1).then(() => Promise.reject(new Error('no')))));
  expect((await db.pool.query('SHOW application_name')).rows[0].application_name).toBe('set up');
  expect(await db.stored()).toEqual([]);
});

test.each([
  [IsolationLevel.ReadUncommitted, 'read uncommitted'],
  [IsolationLevel.ReadCommitted, 'read committed'],
  [IsolationLevel.RepeatableRead, 'repeatable read'],
  [IsolationLevel.Snapshot, 'repeatable read'],
  [IsolationLevel.Serializable, 'serializable'],
])('%s is %s, and does not stay on the connection', async (isolationLevel, expected) => {
  const level = async () => (await db.pool.query('SHOW transaction_isolation')).rows[0].transaction_isolation;
  expect(await run(level, { isolationLevel })).toBe(expected);
  expect(await level()).toBe('read committed');
});

test('a read-only scope cannot write', async () => {
  await expect(run(() => db.insert(1), { readOnly: true })).rejects.toMatchObject({ code: '25006' });
});

test('enlist can be repeated, and refuses what is not a pool', async () => {
  expect(enlist(db.pool)).toBe(db.pool);
  expect(() => enlist(new pg.Client())).toThrow(/autoEnlist/);
  expect(() => enlist({ totalCount: 0 })).toThrow(/pg 8/);
});

describe('a client taken before the scope', () => {
  test('takes part with its session state, even if released early, and is its owner’s again afterwards', async () => {
    const client = await db.pool.connect();
    {
      await using _scope = new TransactionScope();
      await db.insert(1, client);
      expect(await db.backend()).toBe(await db.backend(client));
      expect(db.pool.totalCount).toBe(1);
    }
    await db.insert(2, client);
    await run(async () => {
      await db.insert(3, client);
      client.release();
      expect(db.pool.idleCount).toBe(0);
    });
    expect(await db.stored()).toEqual([2, 3]);
  });

  test('is refused when it cannot be the transaction’s connection', async () => {
    const client = await db.pool.connect();
    const refused = { code: 'CONNECTION_UNAVAILABLE' };
    await expect(run(() => db.insert(1).then(() => db.insert(2, client)))).rejects.toMatchObject(refused);
    await expect(
      run(() => db.insert(3, client).then(() => run(() => db.insert(4, client), { option: 'RequiresNew' }))),
    ).rejects.toMatchObject(refused);
    await client.query('BEGIN');
    await expect(run(() => db.insert(5, client))).rejects.toMatchObject(refused);
    await client.query('COMMIT');
    client.release();
    expect(await db.stored()).toEqual([]);
  });
});

test('a client taken inside the scope is refused after it, and in other scopes', async () => {
  const client = await run(async () => {
    const client = await db.pool.connect();
    await db.insert(1, client);
    await expect(run(() => db.insert(2, client), { option: 'Suppress' })).rejects.toMatchObject({
      code: 'CONNECTION_UNAVAILABLE',
    });
    return client;
  });
  await expect(db.insert(3, client)).rejects.toMatchObject({ code: 'SCOPE_ENDED' });
  await expect(run(() => db.insert(4, client))).rejects.toMatchObject({ code: 'CONNECTION_UNAVAILABLE' });
  expect(await db.stored()).toEqual([1]);
});
