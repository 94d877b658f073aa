import { once } from 'node:events';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import copy from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { Transaction, TransactionAbortedError, TransactionScope } from 'transaction-scope';
import { useFastStallClock } from '../../sql/test/stall-clock';
import { fail, failureOf } from '../../test-support/src/promises';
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

test.each([
  ['the server rejects', () => Readable.from(['not a number\n'])],
  ['is left half written', () => undefined],
])('a COPY that %s in a Nested scope leaves the outer transaction usable', async (_, source) => {
  const copying = async () => {
    const stream = await submit(copy.from('COPY items FROM STDIN'));
    await (source()
      ? pipeline(source(), stream)
      : new Promise((resolve) => stream.write('5\n', resolve)).then(fail));
  };
  await run(async () => {
    for (const id of [1, 2, 3]) {
      await failureOf(run(copying, { option: 'Nested' }));
      await db.insert(id);
    }
  });
  expect(await db.stored()).toEqual([1, 2, 3]);
});

test.each([
  ['a query stream', () => new QueryStream(SERIES), (stream) => once(stream, 'readable')],
  [
    'a COPY to the server',
    () => copy.from('COPY items FROM STDIN'),
    (stream) => new Promise((resolve) => stream.write('1\n', resolve)),
  ],
  [
    'a COPY to the client',
    () => copy.to('COPY (SELECT generate_series(1, 10000000)) TO STDOUT'),
    (stream) => once(stream, 'readable'),
  ],
])('an abort destroys %s with its reason', async (_, create, start) => {
  let stream;
  await failureOf(run(async () => start((stream = await submit(create()))).then(fail)));
  expect(stream.errored).toMatchObject({ code: 'TRANSACTION_ABORTED', cause: { message: 'boom' } });
});

test('the query_timeout of a cursor that has been closed does no harm later', async () => {
  const pool = db.newPool({ max: 1, query_timeout: 1000 });
  jest.useFakeTimers({ doNotFake: ['setImmediate', 'nextTick'] });
  try {
    await run(async () => {
      const cursor = (await pool.connect()).query(new Cursor(SERIES));
      await cursor.read(1).then(() => cursor.close());
    });
    await run(async () => {
      await db.insert(1, pool);
      await jest.advanceTimersByTimeAsync(2000);
      await db.insert(2, pool);
    });
  } finally {
    jest.useRealTimers();
  }
  expect(await db.stored()).toEqual([1, 2]);
});

describe('by the stall clock', () => {
  const clock = useFastStallClock();

  test('a statement waits its turn behind a reader that is slow but steady', async () => {
    let read = 0;
    await run(async () => {
      const stream = await submit(new QueryStream('SELECT generate_series(1, 30)', [], { batchSize: 20 }));
      const reading = async () => {
        for await (const _row of stream) await clock.pass(++read > 5 ? 1500 : 250);
      };
      await Promise.all([reading(), db.insert(1)]);
    });
    expect([read, await db.stored()]).toEqual([30, [1]]);
  });
});
