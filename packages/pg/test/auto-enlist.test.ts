import pg from 'pg';
import { TransactionScope } from 'transaction-scope';
import { autoEnlist } from 'transaction-scope/pg';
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
