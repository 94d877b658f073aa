import { Transaction, TransactionAbortedError, TransactionInDoubtError, TransactionPromotionError, TransactionScope } from 'transaction-scope';
import { createDatabase } from '../../test-support/src/database';
import { startProxy } from '../../test-support/src/tcp-proxy';
import { failureOf, gate, sleep, useDatabase } from './fixture';

const db = useDatabase();
const { run } = TransactionScope;
const aborted = (transaction) => new Promise((resolve) => transaction.onRollback(resolve));

test('RequiresNew and Suppress survive the outer rollback', async () => {
  {
    await using _scope = new TransactionScope();
    await db.insert(1);
    await run(() => db.insert(2), { option: 'RequiresNew' });
    await run(() => db.insert(3), { option: 'Suppress' });
    await run(() => db.insert(4));
  }
  expect(await db.stored()).toEqual([2, 3]);
});

test('50 concurrent scopes on a pool of 5 each keep their own outcome', async () => {
  const ids = Array.from({ length: 50 }, (_, i) => i);
  await Promise.all(
    ids.map(async (id) => {
      await using scope = new TransactionScope();
      await db.insert(id);
      if (id % 2) scope.complete();
    }),
  );
  expect(await db.stored()).toEqual(ids.filter((id) => id % 2));
});

test('a swallowed error aborts the commit, with that first error as the cause', async () => {
  const error = await failureOf(
    run(async () => {
      for (const id of [1, 1, 2]) await db.insert(id).catch(() => {});
    }),
  );
  expect(error).toBeInstanceOf(TransactionAbortedError);
  expect(error.cause.code).toBe('23505');
  expect(await db.stored()).toEqual([]);
});

test('the commit awaits statements already issued, and sees their outcome', async () => {
  await run(() => void db.pool.query('INSERT INTO items SELECT 1 FROM pg_sleep(0.05)'));
  const failing = run(() => [2, 1].forEach((id) => db.insert(id).catch(() => {})));
  await expect(failing).rejects.toMatchObject({ code: 'TRANSACTION_ABORTED', cause: { code: '23505' } });
  expect(await db.stored()).toEqual([1]);
});

test('a failed COMMIT is an abort, and onCommit does not fire', async () => {
  const onCommit = jest.fn();
  const committing = run(async () => {
    Transaction.current.onCommit(onCommit);
    await db.pool.query('INSERT INTO items VALUES (1); INSERT INTO deferred VALUES (1), (1)');
  });
  await expect(committing).rejects.toMatchObject({ code: 'TRANSACTION_ABORTED', cause: { code: '23505' } });
  expect(onCommit).not.toHaveBeenCalled();
  expect(await db.stored()).toEqual([]);
});

test('an onCommit callback can query, even on a pool of one', async () => {
  const pool = db.newPool({ max: 1 });
  await run(async () => {
    await db.insert(1, pool);
    Transaction.current.onCommit(() => db.insert(2, pool));
  });
  expect(await db.stored()).toEqual([1, 2]);
});

test('a connection lost during COMMIT is in doubt, and is not retried', async () => {
  await using proxy = await startProxy(db.url);
  proxy.cutAfter = 'COMMIT';
  const pool = db.newPool({ connectionString: proxy.url });
  const seen = [];
  const work = () => {
    Transaction.current.onCommit(() => seen.push('commit'));
    Transaction.current.onRollback(() => seen.push('rollback'));
    Transaction.current.onCompleted((status) => seen.push(status));
    return db.insert(1, pool);
  };
  await expect(run(work, { retry: { attempts: 3 } })).rejects.toThrow(TransactionInDoubtError);
  expect(seen).toEqual(['InDoubt']);
  expect(await db.stored()).toEqual([1]);
});

test('a connection killed while the scope is idle aborts it, and is discarded', async () => {
  const killed = run(async () => {
    await db.insert(1);
    await Promise.all([aborted(Transaction.current), db.observer.query('SELECT pg_terminate_backend($1, 5000)', [await db.backend()])]);
    await expect(db.insert(2)).rejects.toThrow(TransactionAbortedError);
  });
  await expect(killed).rejects.toMatchObject({ code: 'TRANSACTION_ABORTED', cause: { code: '57P01' } });
  expect([await db.stored(), db.pool.totalCount]).toEqual([[], 0]);
});

test('a failure to connect reaches the statement’s caller untouched, and aborts', async () => {
  const pool = db.newPool({ connectionString: `${db.url}_missing` });
  const connecting = run(() => expect(db.insert(1, pool)).rejects.toMatchObject({ code: '3D000' }));
  await expect(connecting).rejects.toThrow(TransactionAbortedError);
});

test.each([
  ['a timeout', () => ({ timeout: 300 }), 'TRANSACTION_TIMEOUT'],
  ['a signal', () => ({ signal: AbortSignal.timeout(300) }), 'TRANSACTION_ABORTED'],
])('%s cancels a statement that waits for a lock, with the pool exhausted', async (_, options, code) => {
  const pool = db.newPool({ max: 1 });
  await db.observer.query('SELECT pg_advisory_lock(1)');
  const waiting = run(() => pool.query('INSERT INTO items VALUES (1); SELECT pg_advisory_xact_lock(1)'), options());
  const nextBorrower = sleep(50).then(() => pool.query('INSERT INTO items SELECT 1 FROM pg_sleep(0.1)'));
  await expect(waiting).rejects.toMatchObject({ code });
  await nextBorrower;
  await db.observer.query('SELECT pg_advisory_unlock(1)');
  expect(await db.stored()).toEqual([1]);
});

test('a timeout interrupts a COMMIT that waits for a lock', async () => {
  await db.observer.query('BEGIN; INSERT INTO deferred VALUES (7)');
  const error = await failureOf(run(() => db.pool.query('INSERT INTO deferred VALUES (7)'), { timeout: 300 }));
  await db.observer.query('ROLLBACK');
  expect(error).toBeInstanceOf(TransactionAbortedError);
});

test('a scope that times out waiting for a connection does not keep it', async () => {
  const pool = db.newPool({ max: 1 });
  const client = await pool.connect();
  await expect(run(() => db.insert(1, pool), { timeout: 20 })).rejects.toMatchObject({ code: 'TRANSACTION_TIMEOUT' });
  client.release();
  await db.insert(2, pool);
  expect(await db.stored()).toEqual([2]);
});

test('a statement that hits pg’s query_timeout is never committed', async () => {
  const slow = { text: 'INSERT INTO items SELECT 1 FROM pg_sleep(0.2)', query_timeout: 20 };
  await expect(run(() => db.pool.query(slow).catch(() => {}))).rejects.toThrow(TransactionAbortedError);
  await db.observer.query('BEGIN; LOCK items; COMMIT');
  expect(await db.stored()).toEqual([]);
});

test.each(['RequiresNew', 'Suppress'])('pool starvation through %s is named', async (option) => {
  const pool = db.newPool({ max: 2 });
  const { open, opened } = gate();
  let holding = 0;
  const outer = (id) =>
    run(async () => {
      await db.insert(id, pool);
      if (++holding === 2) open();
      await opened;
      await run(() => db.insert(id + 10, pool), { option });
    });
  const results = await Promise.allSettled([outer(1), outer(2)]);
  expect(results.map((result) => result.reason?.code).sort()).toEqual(['POOL_STARVED', undefined]);
  expect(await db.stored()).toHaveLength(2);
});

test('writing through two pools rolls back whole, while one writer and a reader commit', async () => {
  const other = db.newPool({ connectionString: await createDatabase() });
  await other.query('CREATE TABLE items (id int)');
  await expect(run(() => Promise.all([db.insert(1), db.insert(1, other)]))).rejects.toThrow(TransactionPromotionError);
  await run(() => Promise.all([other.query('SELECT * FROM items'), db.insert(2)]));
  expect([await db.stored(), (await other.query('SELECT * FROM items')).rows]).toEqual([[2], []]);
});

test.each([
  ['serialization failure', 'Serializable', 'SELECT count(*), $1::int FROM items', 'SELECT $1::int'],
  ['deadlock', undefined, 'SELECT pg_advisory_xact_lock($1)', 'SELECT pg_advisory_xact_lock(3 - $1)'],
])('retry runs the loser of a %s again', async (_, isolationLevel, first, second) => {
  const { open, opened } = gate();
  let runs = 0;
  const work = (id) => async () => {
    await db.pool.query(first, [id]);
    if (++runs === 2) open();
    await opened;
    await db.pool.query(second, [id]);
    await db.insert(id);
  };
  await Promise.all([1, 2].map((id) => run(work(id), { isolationLevel, retry: { attempts: 10 } })));
  expect(runs).toBeGreaterThan(2);
  expect(await db.stored()).toEqual([1, 2]);
});

test('a participant’s write while preparing is part of the transaction', async () => {
  const work = (id, vote) => () => Transaction.current.enlistVolatile({ prepare: () => db.insert(id).then(() => vote) });
  await run(work(1, 'prepared'));
  await expect(run(work(2, 'rollback'))).rejects.toThrow(TransactionAbortedError);
  expect(await db.stored()).toEqual([1]);
});
