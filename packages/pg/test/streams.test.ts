import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import copy from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { Transaction, TransactionAbortedError, TransactionScope } from 'transaction-scope';
import { failureOf } from '../../test-support/src/promises';
import { useDatabase } from './fixture';

const db = useDatabase();
const { run } = TransactionScope;
const submit = async (query) => (await db.pool.connect()).query(query);
const SERIES = 'SELECT generate_series(1, 1000) AS id';

test('cursors, query streams and COPY work on the transaction’s data', async () => {
  {
    await using _scope = new TransactionScope();
    await pipeline(Readable.from(['1\n', '2\n']), await submit(copy.from('COPY items FROM STDIN')));
    expect(await (await submit(new Cursor('SELECT id FROM items'))).read(5)).toEqual([{ id: 1 }, { id: 2 }]);
    expect(await (await submit(new QueryStream('SELECT id FROM items'))).toArray()).toEqual([
      { id: 1 },
      { id: 2 },
    ]);
    expect(await text(await submit(copy.to('COPY items TO STDOUT')))).toBe('1\n2\n');
  }
  expect(await db.stored()).toEqual([]);
  expect(await run(async () => text(await submit(copy.to('COPY (SELECT 1) TO STDOUT'))))).toBe('1\n');
});

test('a cursor as the first statement carries the BEGIN', async () => {
  await failureOf(
    run(async () => {
      expect(await (await submit(new Cursor('INSERT INTO items VALUES (1) RETURNING id'))).read(5)).toEqual([
        { id: 1 },
      ]);
      await db.insert(1);
    }),
  ).then((error) => expect(error.code).toBe('23505'));
  expect(await db.stored()).toEqual([]);
});

test('a cursor’s callbacks run in its scope', async () => {
  await run(async () => {
    const cursor = await submit(new Cursor(SERIES));
    expect(await new Promise((resolve) => cursor.read(1, () => resolve(Transaction.current)))).toBe(
      Transaction.current,
    );
    expect(await new Promise((resolve) => cursor.close(() => resolve(Transaction.current)))).toBe(
      Transaction.current,
    );
  });
});

test('a query inside a loop over a stream fails, and the transaction goes on', async () => {
  await run(async () => {
    const loop = async () => {
      for await (const { id } of await submit(new QueryStream(SERIES))) await db.insert(id);
    };
    await expect(loop()).rejects.toMatchObject({ code: 'CONNECTION_BUSY' });
    await db.insert(0);
  });
  expect(await db.stored()).toEqual([0]);
});

test.each([true, false])(
  'a cursor left open is closed at the end, and then fails to read (complete: %s)',
  async (complete) => {
    let cursor;
    {
      await using scope = new TransactionScope();
      await db.insert(1);
      cursor = await submit(new Cursor(SERIES));
      await cursor.read(1);
      if (complete) scope.complete();
    }
    await expect(cursor.read(1)).rejects.toThrow(/ended/);
    await cursor.close();
    expect(await db.stored()).toEqual(complete ? [1] : []);
  },
);

test('a cursor closed before its turn does not hold the connection', async () => {
  await run(async () => {
    await (await submit(new Cursor(SERIES))).close();
    await db.insert(1);
  });
  expect(await db.stored()).toEqual([1]);
});

test('a failing stream reports the server’s error, and a timeout stops a slow one', async () => {
  const read = (sql, options) => run(async () => (await submit(new QueryStream(sql))).toArray(), options);
  await expect(read('SELECT 1 / 0')).rejects.toMatchObject({ code: '22012' });
  await expect(read('SELECT pg_sleep(20)', { timeout: 200 })).rejects.toMatchObject({
    code: 'TRANSACTION_TIMEOUT',
  });
});

test('a COPY left half written aborts', async () => {
  await expect(
    run(async () => (await submit(copy.from('COPY items FROM STDIN'))).write('1\n')),
  ).rejects.toThrow(TransactionAbortedError);
  await db.observer.query('BEGIN; LOCK items; COMMIT');
  expect(await db.stored()).toEqual([]);
});
