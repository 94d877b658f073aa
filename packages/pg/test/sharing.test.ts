import fc from 'fast-check';
import pg from 'pg';
import { TransactionPromotionError, TransactionScope } from 'transaction-scope';
import { enlist } from 'transaction-scope/pg';
import { createDatabase } from '../../test-support/src/database';
import { failureOf } from '../../test-support/src/promises';
import { useDatabase } from './fixture';
import { orms } from './orms';

const db = useDatabase();
const { run } = TransactionScope;
const sharing = (config) => enlist(db.newPool(config), { share: true });
const setUp = (text) => ({ onConnect: (client) => client.query(text) });
const SETTINGS = `SELECT current_setting('search_path') AS path, current_setting('TimeZone') AS zone, current_user AS role,
  coalesce(current_setting('app.tenant', true), '') AS tenant, 1.5::numeric AS number, '2020-01-02'::date AS day`;

test('every statement has the settings and parsers of its own pool, in any order and across savepoints', async () => {
  const knex = orms.Knex(db, {
    searchPath: ['knex', 'public'],
    pool: { min: 0, afterCreate: (client, done) => client.query("SET app.tenant = 'knex'", done) },
  });
  const { sequelize, close } = orms.Sequelize(db, { timezone: 'Asia/Tokyo' });
  const parsers = {
    getTypeParser: (oid, format) => (oid === 1700 ? Number : pg.types.getTypeParser(oid, format)),
  };
  const pools = [
    sharing(),
    sharing({ options: '-c app.tenant=startup -c TimeZone=America/Lima', types: parsers }),
    sharing(setUp("SET ROLE pg_monitor; SELECT set_config('app.tenant', 'hook', false)")),
  ];
  const readers = [
    ...pools.map((pool) => async () => (await pool.query(SETTINGS)).rows),
    async () => (await knex.root.raw(SETTINGS)).rows,
    () => sequelize.query(SETTINGS, { type: 'SELECT' }),
  ];
  const alone = await Promise.all(readers.map((read) => read()));
  expect(new Set(alone.map((it) => JSON.stringify(it))).size).toBe(readers.length);

  const { step } = fc.letrec((tie) => ({
    step: fc.oneof(
      { maxDepth: 2 },
      fc.nat(readers.length - 1),
      fc.tuple(fc.boolean(), fc.array(tie('step'), { maxLength: 3 })),
    ),
  }));
  async function play(steps) {
    for (const it of steps) {
      if (typeof it === 'number') expect(await readers[it]()).toEqual(alone[it]);
      else {
        await using scope = new TransactionScope('Nested');
        await play(it[1]);
        if (it[0]) scope.complete();
      }
    }
  }
  const property = fc.asyncProperty(fc.array(step, { maxLength: 8 }), (steps) => run(() => play(steps)));
  await fc.assert(property, { seed: 6, numRuns: 120 });
  // Nothing has stayed on the pooled connections.
  expect(await Promise.all(readers.map((read) => read()))).toEqual(alone);
  await Promise.all([knex.close(), close()]);
});

test('a SET LOCAL outlasts a visit from a pool with another value', async () => {
  const [first, other] = [sharing(), sharing(setUp('SET search_path = other'))];
  const path = async (pool) => (await pool.query('SHOW search_path')).rows[0].search_path;
  await run(async () => {
    await first.query('SET LOCAL search_path = tenant');
    expect([await path(other), await path(db.pool), await path(first)]).toEqual([
      'other',
      'tenant',
      'tenant',
    ]);
  });
});

test('pools share only if one asks to, none declines, and they reach one database', async () => {
  const elsewhere = sharing({ connectionString: await createDatabase() });
  const shares = (a, b) => run(async () => (await db.backend(a)) === (await db.backend(b)));
  expect(await shares(db.pool, sharing())).toBe(true);
  expect(await shares(db.pool, db.newPool())).toBe(false);
  expect(await shares(sharing(), enlist(db.newPool(), { share: false }))).toBe(false);
  expect(await shares(enlist(db.newPool(), { share: false }), sharing())).toBe(false);
  expect(await shares(sharing(), elsewhere)).toBe(false);
  const error = await failureOf(run(() => Promise.all([db.insert(1), db.insert(2, db.newPool())])));
  expect(error).toBeInstanceOf(TransactionPromotionError);
});

test.each([
  ['other than SET', () => sharing(setUp('CREATE TEMP TABLE items (id int)'))],
  ['each time it lends', () => sharing().on('acquire', () => {})],
  ['default_transaction_read_only', () => sharing({ options: '-c default_transaction_read_only=on' })],
  ['different servers, databases or users', () => sharing(setUp('SET SESSION AUTHORIZATION pg_monitor'))],
])('set-up that cannot be carried over is refused: %s', async (why, open) => {
  const pool = open();
  for (const [first, second] of [
    [db.pool, pool],
    [pool, db.pool],
  ]) {
    const error = await failureOf(run(() => db.backend(first).then(() => db.insert(1, second))));
    expect(error).toMatchObject({ code: 'UNSUPPORTED', message: expect.stringContaining(why) });
  }
  expect(await db.stored()).toEqual([]);
});

test('a pool whose set-up ran unseen, and a client from before the scope, are not shared', async () => {
  const early = new pg.Pool({ connectionString: db.url, ...setUp("SET app.tenant = 'x'") });
  await early.query('SELECT 1');
  enlist(early, { share: true });
  await expect(run(() => db.insert(1).then(() => db.insert(2, early)))).rejects.toThrow(
    /before it was enlisted/,
  );
  const client = await db.pool.connect();
  await expect(run(() => db.insert(1, client).then(() => db.insert(2, sharing())))).rejects.toThrow(
    /before the scope/,
  );
  client.release();
  await early.end();
  expect(await db.stored()).toEqual([]);
});

test.each([
  'SET search_path TO tenant; SELECT 1',
  "SET SESSION SCHEMA 'tenant'",
  "SELECT set_config('search_path', lower('TENANT'), false)",
])('%s affects only the pool that it was sent to, in the scope and after it', async (text) => {
  const path = async (pool) => (await pool.query('SHOW search_path')).rows[0].search_path;
  const usual = await path(db.pool);
  for (const setterGoesFirst of [false, true]) {
    const [setter, other] = [sharing({ max: 1 }), sharing({ max: 1 })];
    await run(async () => {
      await db.backend(setterGoesFirst ? setter : other);
      await setter.query(text);
      expect([await path(other), await path(setter), await path(other)]).toEqual([usual, 'tenant', usual]);
    });
    expect(await path(other)).toBe(usual);
  }
});

test('after a change to the session that names no setting, another pool is refused', async () => {
  const work = () => db.pool.query('RESET ALL').then(() => db.insert(1, sharing()));
  await expect(run(work)).rejects.toThrow(/cannot be told apart/);
});
