import { once } from 'node:events';
import { Transaction, TransactionAbortedError, TransactionScope } from 'transaction-scope';
import { fail, failureOf } from '../../test-support/src/promises';
import { startProxy } from '../../test-support/src/tcp-proxy';
import { useDatabase } from './fixture';

const db = useDatabase();
const { own } = db;
const { run } = TransactionScope;
const nested = (work, options = {}) => run(work, { option: 'Nested', ...options });

test.each([
  ['BEGIN', 'COMMIT', 'ROLLBACK'],
  ['start transaction;', 'end work', 'Abort'],
  [
    '/* a /* b */ */ Begin Isolation Level Read Committed, Read Write',
    '-- c\ncommit and no chain;',
    ';rollback\ttransaction',
  ],
])('a data layer’s %j, %j and %j become a savepoint', async (...spelling) => {
  for (const complete of [false, true]) {
    {
      await using scope = new TransactionScope();
      await own((client) => db.insert(1, client), spelling);
      await expect(
        own((client) => db.insert(2, client).then(() => db.insert(2, client)), spelling),
      ).rejects.toMatchObject({ code: '23505' });
      await db.insert(3);
      if (complete) scope.complete();
    }
    expect(await db.stored()).toEqual(complete ? [1, 3] : []);
  }
});

test('a data layer’s own savepoints work', async () => {
  const steps = [
    'SAVEPOINT a',
    1,
    'ROLLBACK TO SAVEPOINT "a"',
    2,
    'SAVEPOINT b',
    3,
    'RELEASE A',
    'SAVEPOINT c',
    4,
  ];
  await run(() =>
    own(async (client) => {
      for (const step of steps)
        await (typeof step === 'string' ? client.query(step) : db.insert(step, client));
    }),
  );
  expect(await db.stored()).toEqual([2, 3, 4]);
});

test('its COMMIT after a swallowed error is not reported as a commit', async () => {
  await run(async () => {
    await db.insert(1);
    await expect(
      own((client) => db.insert(2, client).then(() => db.insert(1, client).catch(() => {}))),
    ).rejects.toThrow(TransactionAbortedError);
  });
  expect(await db.stored()).toEqual([1]);
});

test('with savepoints: false, its transactions make no subtransaction, and READ ONLY still ends with one', async () => {
  db.enlist(db.pool, { savepoints: false });
  await run(async () => {
    await own((client) => db.insert(1, client));
    await own((client) => client.query('TABLE items'), ['BEGIN READ ONLY', 'COMMIT', 'ROLLBACK']);
    await own((client) => db.insert(2, client));
  });
  expect((await db.observer.query('SELECT DISTINCT xmin::text FROM items')).rowCount).toBe(1);
});

test('its modes are honoured or refused', async () => {
  await run(async () => {
    const write = (begin) => failureOf(own((client) => db.insert(1, client), [begin, 'COMMIT', 'ROLLBACK']));
    expect(await write('BEGIN ISOLATION LEVEL SERIALIZABLE')).toMatchObject({ code: 'OPTION_MISMATCH' });
    expect(await write('BEGIN READ ONLY')).toMatchObject({ code: '25006' });
    await db.insert(2);
  });
  expect(await db.stored()).toEqual([2]);
});

test('a BEGIN that is never committed stores nothing', async () => {
  const work = (release) => async () => {
    const client = await db.pool.connect();
    await client.query('BEGIN');
    await db.insert(1, client);
    if (release) client.release();
  };
  await run(work(true));
  await expect(run(work(false))).rejects.toThrow(/never committed/);
  expect(await db.stored()).toEqual([]);
});

test('a stray COMMIT commits nothing, and a stray ROLLBACK aborts', async () => {
  const stray = run(async () => {
    await db.insert(1);
    await db.pool.query('COMMIT');
    await db.pool.query('ROLLBACK');
  });
  await expect(stray).rejects.toThrow(TransactionAbortedError);
  expect(await db.stored()).toEqual([]);
});

test.each([
  'INSERT INTO items VALUES (1); COMMIT',
  "INSERT INTO items VALUES (1); SELECT '\\'; END",
  "INSERT INTO items VALUES (1); SELECT E'a'\n'\\''; END; --'",
  'INSERT INTO items VALUES (1); SELECT 1 AS a$b$; END; --$b$',
  'CREATE FUNCTION g() RETURNS int BEGIN ATOMIC SELECT 1; END; COMMIT',
  'CREATE FUNCTION g() RETURNS int BEGIN ATOMIC SELECT 1 case; END; COMMIT',
  'COMMIT AND CHAIN',
  "PREPARE TRANSACTION 'x'",
])('%j is refused before it is sent', async (text) => {
  await expect(run(() => db.pool.query(text))).rejects.toMatchObject({ code: 'STATEMENT_REFUSED' });
  expect(db.pool.totalCount).toBe(0);
});

test('keywords in strings, comments and function bodies are only text', async () => {
  await run(() =>
    db.pool.query(`
      SELECT ';COMMIT', E'\\';COMMIT', $x$ $$;COMMIT $x$ AS ";COMMIT"; -- ;COMMIT
      /* ;COMMIT */ DO $$ BEGIN INSERT INTO items VALUES (1); END $$;
      CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 2 END; END;
      INSERT INTO items SELECT f()`),
  );
  expect(await db.stored()).toEqual([1, 2]);
});

test('a failed Nested scope leaves the outer transaction usable, at any depth', async () => {
  await run(async () => {
    await nested(async () => {
      await failureOf(nested(() => db.insert(1).then(fail)));
      await db.insert(2);
    });
    await failureOf(nested(() => nested(() => db.insert(3)).then(() => db.insert(2))));
    await expect(nested(() => db.insert(4).then(() => db.insert(2).catch(() => {})))).rejects.toThrow(
      TransactionAbortedError,
    );
    await expect(nested(() => db.pool.query('SELECT pg_sleep(20)'), { timeout: 50 })).rejects.toMatchObject({
      code: 'TRANSACTION_TIMEOUT',
    });
    await db.insert(5);
  });
  expect(await db.stored()).toEqual([2, 5]);
});

test('a Nested scope that times out returns although the server has gone silent', async () => {
  await using proxy = await startProxy(db.url);
  proxy.trap = { match: /ROLLBACK TO SAVEPOINT/, when: 'before', spring: () => new Promise(() => {}) };
  const pool = db.newPool({ connectionString: proxy.url });
  const aborted = () => once(Transaction.current.signal, 'abort');
  const inner = () => failureOf(nested(() => db.insert(1, pool).then(aborted), { timeout: 500 }));
  // Connected first, so that the savepoint has been sent when the timeout comes.
  const work = () => db.insert(2, pool).then(inner);
  await expect(run(work, { timeout: Infinity })).rejects.toThrow(/did not answer a rollback/);
});
