import {
  Transaction,
  TransactionAbortedError,
  TransactionPromotionError,
  TransactionScope,
} from 'transaction-scope';
import { createDatabase } from '../../test-support/src/database';
import { contract } from '../../sql/test/contract';
import { barrier, fail, failureOf } from '../../test-support/src/promises';
import { needing } from '../../test-support/src/versions';
import { useDatabase } from './fixture';

const db = useDatabase();
const { run } = TransactionScope;

contract(db);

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

test('a failure to connect reaches the statement’s caller untouched, and aborts', async () => {
  const pool = db.newPool({ connectionString: `${db.url}_missing` });
  const connecting = run(() =>
    expect(db.insert(1, pool)).rejects.toMatchObject({
      severity: 'FATAL',
      message: expect.stringContaining('_missing'),
    }),
  );
  await expect(connecting).rejects.toThrow(TransactionAbortedError);
});

test.each([
  ['timeout', () => ({ timeout: 300 }), { code: 'TRANSACTION_TIMEOUT', cause: { code: '57014' } }],
  ['signal', () => ({ signal: AbortSignal.timeout(300) }), { cause: { name: 'TimeoutError' } }],
])('a %s interrupts a COMMIT that waits for a lock, and is named', async (_, options, expected) => {
  await db.observer.query('BEGIN; INSERT INTO deferred VALUES (7)');
  const error = await failureOf(run(() => db.pool.query('INSERT INTO deferred VALUES (7)'), options()));
  await db.observer.query('ROLLBACK');
  expect(error).toBeInstanceOf(TransactionAbortedError);
  expect(error).toMatchObject(expected);
});

describe('a statement that hits pg’s query_timeout is never committed', () => {
  const text = 'INSERT INTO items SELECT 1 FROM pg_sleep(0.2)';
  async function check(pool, slow) {
    await expect(run(() => pool.query(slow).catch(() => {}))).rejects.toThrow(TransactionAbortedError);
    await db.observer.query('BEGIN; LOCK items; COMMIT');
    expect(await db.stored()).toEqual([]);
  }
  test('the pool’s', () => check(db.newPool({ query_timeout: 20 }), text));
  needing('a query_timeout for one query', test)('its own', () =>
    check(db.pool, { text, query_timeout: 20 }),
  );
});

test('writing through two pools rolls back whole, while one writer and a reader commit', async () => {
  const other = db.newPool({ connectionString: await createDatabase() });
  await other.query('CREATE TABLE items (id int)');
  await expect(run(() => Promise.all([db.insert(1), db.insert(1, other)]))).rejects.toThrow(
    TransactionPromotionError,
  );
  await run(() => Promise.all([other.query('SELECT * FROM items'), db.insert(2)]));
  expect([await db.stored(), (await other.query('SELECT * FROM items')).rows]).toEqual([[2], []]);
});

test('retry runs the loser of a serialization failure again', async () => {
  const both = barrier(2);
  let runs = 0;
  const work = (id) => async () => {
    runs++;
    await db.pool.query('SELECT count(*) FROM items');
    await both();
    await db.insert(id);
  };
  await Promise.all(
    [1, 2].map((id) => run(work(id), { isolationLevel: 'Serializable', retry: { attempts: 10 } })),
  );
  expect(runs).toBeGreaterThan(2);
  expect(await db.stored()).toEqual([1, 2]);
});

test('a swallowed error is the cause of the errors that follow it', async () => {
  const error = await failureOf(
    run(() => failureOf(db.pool.query('TABLE missing')).then(() => db.insert(1))),
  );
  expect(error).toMatchObject({ code: '25P02', cause: { code: '42P01' } });
});

test('no message says twice that the transaction was aborted', async () => {
  const swallow = (work, options) => () => run(work, options).catch(() => {});
  const signalled = () => run(() => {}, { signal: AbortSignal.abort('gone') });
  for (const work of [swallow(() => run(swallow(fail)).then(() => db.insert(1))), swallow(signalled)]) {
    const inner = () => run(work, { option: 'RequiresNew' });
    const { message } = await failureOf(run(swallow(inner)));
    expect(message.match(/The transaction was aborted/g)).toHaveLength(1);
  }
});
