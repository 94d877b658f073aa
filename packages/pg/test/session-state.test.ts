// Nothing reaches a sibling, or the pool's next borrower, that would not without a scope.
import { once } from 'node:events';
import { TransactionScope } from 'transaction-scope';
import { useFastStallClock } from '../../sql/test/stall-clock';
import { barrier, fail, failureOf } from '../../test-support/src/promises';
import { useDatabase } from './fixture';

const db = useDatabase();
const clock = useFastStallClock();
const { own } = db;
const { run } = TransactionScope;
const nested = (work) => run(work, { option: 'Nested' });
const tenant = async (through = db.pool) =>
  (await through.query("SELECT coalesce(current_setting('app.tenant', true), '') AS it")).rows[0].it;
async function withClient(work, pool = db.pool) {
  const client = await pool.connect();
  return work(client).finally(() => client.release());
}
/** Waits for the lock, so that a connection which is closing has time to. */
const expectFree = (key) =>
  db.observer.query(`BEGIN; SET LOCAL lock_timeout = 5000; SELECT pg_advisory_xact_lock(${key}); COMMIT`);

describe('settings', () => {
  test('a handle’s SET holds for that handle, and for those taken after its release', async () => {
    const all = barrier(3);
    const work = (name) =>
      withClient(async (client) => {
        if (name) await client.query(`SET app.tenant = '${name}'`);
        await all();
        return tenant(client);
      });
    await run(async () => {
      expect(await Promise.all([work('a'), work('b'), work()])).toEqual(['a', 'b', '']);
      await withClient((client) => client.query("SET app.tenant = 'last'"));
      expect([await tenant(), await withClient(tenant)]).toEqual(['last', 'last']);
    });
  });

  test.each([
    ["SET LOCAL app.tenant = 'inner'"],
    ['SELECT set_config($1, $2, true)', ['app.tenant', 'inner']],
    ['SELECT set_config(key, value, true) FROM json_each_text($1)', [{ 'app.tenant': 'inner' }]],
    ["DO $$ BEGIN SET LOCAL app.tenant = 'inner'; END $$"],
  ])('%s ends with a data layer’s transaction, and gives way to the scope’s', async (...set) => {
    await run(async () => {
      await db.pool.query("SET LOCAL app.tenant = 'scope'");
      await own((client) =>
        client.query(...set).then(async () => expect(await tenant(client)).toBe('inner')),
      );
      expect([await tenant(), await withClient(tenant)]).toEqual(['scope', 'scope']);
    });
  });

  test('a SET LOCAL in a Nested scope lasts as its savepoint does', async () => {
    const set = (name) => db.pool.query(`SET LOCAL app.tenant = '${name}'`);
    await run(async () => {
      await nested(() => set('kept'));
      await failureOf(nested(() => set('undone').then(fail)));
      expect(await tenant()).toBe('kept');
    });
  });

  test.each([
    ['released with true', (client) => client.release(true)],
    ['released with an error', (client) => client.release(new Error('bad'))],
    ['ended', (client) => client.end().then(() => client.release())],
    ['still out at the commit', () => {}],
  ])('what a handle has set or locked goes with it if it is %s', async (_, end) => {
    const pool = db.newPool({ max: 1 });
    await run(async () => {
      const client = await pool.connect();
      await client.query("SET app.tenant = 'a'; SELECT pg_advisory_lock(1)");
      await db.insert(1, client);
      await end(client);
      expect(await tenant(pool)).toBe('');
    });
    expect([await tenant(pool), await db.stored()]).toEqual(['', [1]]);
    await expectFree(1);
  });
});

describe('a session lock', () => {
  const locked = (key, work, through = withClient) =>
    through(async (client) => {
      await client.query('SELECT pg_advisory_lock($1)', [key]);
      await work(client).finally(() => client.query('SELECT pg_advisory_unlock($1)', [key]).catch(() => {}));
    });
  const failing = () => db.pool.query('SELECT 1 / 0');

  test.each([
    ['a failed statement', () => failureOf(run(() => locked(2, failing)))],
    [
      'a timeout',
      () => failureOf(run(() => locked(2, () => db.pool.query('SELECT pg_sleep(9)')), { timeout: 200 })),
    ],
    ['a Nested scope’s failure', () => run(() => failureOf(nested(() => locked(2, failing))))],
    [
      'a failure on a client from before the scope',
      () => withClient((client) => failureOf(run(() => locked(2, failing, (work) => work(client))))),
    ],
  ])('is freed when its unlock comes to nothing after %s', async (_, work) => {
    await work();
    await expectFree(2);
  });

  test('that is given up costs the pool no connection', async () => {
    const pool = db.newPool({ max: 1 });
    const backend = await db.backend(pool);
    await run(() =>
      locked(
        3,
        async () => {},
        (work) => withClient(work, pool),
      ),
    );
    expect(await db.backend(pool)).toBe(backend);
  });

  test('keeps other handles out, unless they ask for another', async () => {
    const log = [];
    const work = (name, key) =>
      locked(key, async () => void (log.push(`${name} in`), await clock.pass(1000), log.push(`${name} out`)));
    await run(() => Promise.all([work('a', 4), work('b', 4), work('c', 5)]));
    expect(log.filter((it) => it[0] !== 'c')).toEqual(['a in', 'a out', 'b in', 'b out']);
    expect(log.indexOf('c in')).toBeLessThan(log.indexOf('b in'));
  });
});

test('a handle that listens hears notifications from the commit until its release, and nobody else does', async () => {
  const pool = db.newPool({ max: 1 });
  const client = await run(async () => {
    const client = await pool.connect();
    await client.query('LISTEN news');
    return client;
  });
  const heard = once(client, 'notification');
  await db.observer.query("NOTIFY news, 'hello'");
  expect(await heard).toMatchObject([{ channel: 'news', payload: 'hello' }]);
  client.release();
  expect((await pool.query('SELECT pg_listening_channels()')).rows).toEqual([]);
});

test('temporary tables and cursors end with a data layer’s transaction, as it asked', async () => {
  const work = async (client) => {
    await client.query('CREATE TEMP TABLE "a""b" (n int) ON COMMIT DROP; DECLARE c CURSOR FOR SELECT 1');
    await client.query('CREATE TEMP TABLE IF NOT EXISTS scratch (n int) ON COMMIT DELETE ROWS');
    await client.query('INSERT INTO scratch VALUES (1)');
    expect((await client.query('TABLE scratch')).rowCount).toBe(1);
  };
  await run(() =>
    own(work)
      .then(() => own(work))
      .then(() => db.insert(1)),
  );
  expect(await db.stored()).toEqual([1]);
});
