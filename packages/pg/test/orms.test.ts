import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import { Kysely, PostgresDialect } from 'kysely';
import pg from 'pg';
import pgPromise from 'pg-promise';
import { TransactionScope } from 'transaction-scope';
import { autoEnlist } from 'transaction-scope/pg';
import { DataSource, EntitySchema } from 'typeorm';
import { useDatabase } from './fixture';

autoEnlist(pg);
const db = useDatabase((pool) => pool);
const { run } = TransactionScope;
const fail = () => Promise.reject(new Error('boom'));

/** Each gives the ORM's root, on a pool of 5, and how to insert and open a transaction through it. */
const orms = {
  Kysely: () => ({
    root: new Kysely({ dialect: new PostgresDialect({ pool: db.pool }) }),
    insert: (orm, id) => orm.insertInto('items').values({ id }).execute(),
    transaction: (orm, work) => orm.transaction().execute(work),
  }),
  Drizzle: () => ({
    root: drizzle(db.pool),
    insert: (orm, id) => orm.insert(pgTable('items', { id: integer() })).values({ id }),
    transaction: (orm, work) => orm.transaction(work),
  }),
  async TypeORM() {
    const entities = [new EntitySchema({ name: 'items', columns: { id: { type: 'int', primary: true } } })];
    const source = await new DataSource({
      type: 'postgres',
      url: db.url,
      poolSize: 5,
      entities,
    }).initialize();
    return {
      root: source.manager,
      insert: (orm, id) => orm.save('items', { id }),
      transaction: (orm, work) => orm.transaction(work),
      close: () => source.destroy(),
    };
  },
  'pg-promise'() {
    const pgp = pgPromise({ noWarnings: true });
    // It brings its own copy of the driver.
    autoEnlist(pgp.pg);
    const root = pgp({ connectionString: db.url, max: 5 });
    return {
      root,
      insert: (orm, id) => orm.none('INSERT INTO items VALUES ($1)', [id]),
      transaction: (orm, work) => orm.tx(work),
      close: () => root.$pool.end(),
    };
  },
};

describe.each(Object.keys(orms))('%s', (name) => {
  let orm;
  beforeEach(async () => void (orm = await orms[name]()));
  afterEach(() => orm.close?.());
  const own = (id, then) =>
    orm.transaction(orm.root, async (transaction) => {
      await orm.insert(transaction, id);
      await then?.();
    });

  test('its own transactions, side by side, are savepoints that follow the scope', async () => {
    const work = () => Promise.allSettled([own(1, fail), own(2), own(3, fail)]);
    await expect(run(() => work().then(fail))).rejects.toThrow('boom');
    expect(await db.stored()).toEqual([]);
    await run(work);
    expect(await db.stored()).toEqual([2]);
  });

  test('50 concurrent scopes each commit or roll back', async () => {
    const ids = Array.from({ length: 50 }, (_, i) => i);
    await Promise.all(
      ids.map(async (id) => {
        await using scope = new TransactionScope();
        await orm.insert(orm.root, id);
        if (id % 2) scope.complete();
      }),
    );
    expect(await db.stored()).toEqual(ids.filter((id) => id % 2));
  });

  test('outside a scope it behaves as before', async () => {
    await orm.insert(orm.root, 1);
    await Promise.allSettled([own(2), own(3, fail)]);
    expect(await db.stored()).toEqual([1, 2]);
  });
});

test('ORMs and raw SQL on one pool mix in one transaction', async () => {
  await run(async () => {
    for (const [id, orm] of [orms.Kysely(), orms.Drizzle()].entries()) await orm.insert(orm.root, id);
    await db.insert(2);
    expect(await db.stored()).toEqual([]);
  });
  expect(await db.stored()).toEqual([0, 1, 2]);
});
