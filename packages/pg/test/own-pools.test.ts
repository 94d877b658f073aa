import { createRequire } from 'node:module';
// The ORMs that have an entry point of their own, without autoEnlist.
import { text } from 'node:stream/consumers';
import { PrismaPg } from '@prisma/adapter-pg';
import knex from 'knex';
import { Sequelize } from 'sequelize';
import { TransactionScope } from 'transaction-scope';
import * as forKnex from 'transaction-scope/knex';
import * as forPrisma from 'transaction-scope/prisma';
import * as forSequelize from 'transaction-scope/sequelize';
import { PrismaClient } from '../../../node_modules/.cache/prisma-client';
import { ormContract } from '../../sql/test/orm-contract';
import { barrier, failureOf } from '../../test-support/src/promises';
import { needing } from '../../test-support/src/versions';
import { useDatabase } from './fixture';
import { orms } from './orms';

const db = useDatabase();
const { run } = TransactionScope;
const undone = (work) =>
  expect(run(async () => (await work(), Promise.reject(new Error('boom'))))).rejects.toThrow('boom');
const opened = [];
const open = (name, ...args) => opened[opened.push(orms[name](db, ...args)) - 1];
afterEach(() => Promise.all(opened.splice(0).map((orm) => orm.close())));

describe.each(['Knex', 'Sequelize', 'Prisma'])('%s', (name) => {
  ormContract(db, () => orms[name](db));

  test('a killed connection aborts the scope, and is not lent again', async () => {
    const orm = open(name);
    const killed = run(async () => {
      await orm.insert(orm.root, 1);
      await db.kill(await db.backend());
      await orm.insert(orm.root, 2);
    });
    await expect(killed).rejects.toThrow();
    await run(() => orm.insert(orm.root, 3));
    expect(await db.stored()).toEqual([3]);
  });

  test('pool starvation through Suppress is named', async () => {
    const orm = open(name);
    const all = barrier(5);
    const outer = async (id) => {
      await orm.insert(orm.root, id);
      await all();
      await run(() => orm.insert(orm.root, id + 10), { option: 'Suppress' });
    };
    const results = await Promise.allSettled([1, 2, 3, 4, 5].map((id) => run(() => outer(id))));
    expect(results.flatMap((it) => it.reason?.message ?? [])).toEqual([expect.stringMatching(/starvation/)]);
  });
});

describe('Knex', () => {
  test('a pool of one goes on after its connection, taken before the scope, has been released', async () => {
    const orm = forKnex.enlist(
      knex({ client: 'pg', connection: db.url, pool: { min: 0, max: 1 }, acquireConnectionTimeout: 2000 }),
    );
    const connection = await orm.client.acquireConnection();
    await run(async () => {
      await orm('items').insert({ id: 1 }).connection(connection);
      await orm.client.releaseConnection(connection);
      await orm('items').insert({ id: 2 });
    }).finally(() => orm.destroy());
    expect(await db.stored()).toEqual([1, 2]);
  });

  test('copies from withUserParams and a pool made by initialize take part', async () => {
    const [{ root }, { root: renewed }] = [open('Knex'), open('Knex')];
    await renewed.destroy();
    renewed.initialize();
    await undone(async () => {
      for (const [id, it] of [root.withUserParams({}), renewed].entries()) await it('items').insert({ id });
    });
    expect(await db.stored()).toEqual([]);
  });

  needing('connectionPool', test)('a pg pool of its own takes part', async () => {
    const { root } = open('Knex', { connection: undefined, pool: undefined, connectionPool: db.pool });
    await undone(() => root('items').insert({ id: 1 }));
    expect(await db.stored()).toEqual([]);
  });

  test('a stream reads the scope’s writes', async () => {
    const { root } = open('Knex');
    await run(async () => {
      await root('items').insert({ id: 7 });
      expect(
        await text(
          root('items')
            .stream()
            .map((row) => `${row.id}`),
        ),
      ).toBe('7');
    });
  });

  test.each([false, true])('a query that times out (cancel: %s) aborts the scope', async (cancel) => {
    const { root } = open('Knex');
    const slow = root.raw('INSERT INTO items SELECT 1 FROM pg_sleep(60)').timeout(50, { cancel });
    await expect(run(() => failureOf(slow))).rejects.toThrow(/Knex query timed out/);
    await root('items').insert({ id: 2 });
    expect(await db.stored()).toEqual([2]);
  });

  test('its own transaction from before the scope is refused inside it', async () => {
    const { root } = open('Knex');
    await root.transaction((own) =>
      expect(run(() => own('items').insert({ id: 1 }))).rejects.toThrow(/before the scope/),
    );
    expect(await db.stored()).toEqual([]);
  });
});

describe('Sequelize', () => {
  test('under replication, a scope reads from the primary', async () => {
    const { hostname: host, port, pathname } = new URL(db.url);
    const write = { host, port, username: 'postgres', database: pathname.slice(1) };
    const orm = open('Sequelize', { replication: { write, read: [{ ...write, database: 'postgres' }] } });
    await run(() => orm.insert(null, 1).then(() => expect(orm.has(null, 1)).resolves.toBe(true)));
    await expect(orm.has(null, 1)).rejects.toThrow(/does not exist/);
  });

  test('findOrCreate, which has a transaction of its own, takes part', async () => {
    const { items } = open('Sequelize').sequelize.models;
    await undone(() => Promise.all([1, 1, 2].map((id) => items.findOrCreate({ where: { id } }))));
    expect(await db.stored()).toEqual([]);
  });
});

describe('Prisma', () => {
  test('requests that it would batch in one tick each stay in their own scope', async () => {
    const { root } = open('Prisma');
    const prisma = root.$extends({});
    const create = (id) => prisma.items.create({ data: { id } });
    const find = (id) => prisma.items.findUnique({ where: { id } });
    const together = barrier(3);
    const work = async (id) => {
      await create(id);
      await together();
      expect(await Promise.all([find(id), prisma.$transaction([create(id + 10)])])).toEqual([
        { id },
        [{ id: id + 10 }],
      ]);
    };
    await Promise.all([work(1), undone(() => work(2)), run(() => work(3))]);
    expect(await db.stored()).toEqual([1, 3, 11, 13]);
  });

  test('a client that connected before it was enlisted is refused, unless it was given its pool', async () => {
    // The adapter takes a pool from any other copy of pg for settings.
    const { Pool } = createRequire(require.resolve('@prisma/adapter-pg'))('pg');
    const pool = new Pool({ connectionString: db.url });
    const [late, given] = [{ connectionString: db.url }, pool].map(
      (it) => new PrismaClient({ adapter: new PrismaPg(it) }),
    );
    opened.push({ close: () => Promise.all([late.$disconnect(), pool.end()]) });
    for (const prisma of [late, given]) await prisma.items.count().then(() => forPrisma.enlist(prisma));
    await expect(run(() => late.items.create({ data: { id: 1 } }))).rejects.toThrow(/before it was enlisted/);
    await undone(() => given.items.create({ data: { id: 2 } }));
    expect(await db.stored()).toEqual([]);
  });
});

test('another dialect, or something else altogether, is refused', () => {
  const unsupported = expect.objectContaining({ code: 'UNSUPPORTED' });
  expect(() => forKnex.enlist(knex({ client: 'mysql' }))).toThrow(unsupported);
  expect(() => forSequelize.enlist(new Sequelize({ dialect: 'mariadb', dialectModule: {} }))).toThrow(
    unsupported,
  );
  expect(() => forPrisma.enlist({ $connect() {} })).toThrow(unsupported);
  for (const { enlist } of [forKnex, forSequelize, forPrisma])
    expect(() => enlist(db.pool)).toThrow(TypeError);
  expect(() => forKnex.enlist(knex({ client: 'pg' }), { share: 'yes' })).toThrow(TypeError);
});

test('a Sequelize model may have a column named transaction', async () => {
  const sequelize = forSequelize.enlist(new Sequelize(db.url, { logging: false }));
  const columns = { id: { type: 'int', primaryKey: true }, transaction: { type: Sequelize.VIRTUAL } };
  const Item = sequelize.define('item', columns, { timestamps: false });
  await run(() => Item.create({ id: 1, transaction: 'a reference' })).finally(() => sequelize.close());
  expect(await db.stored()).toEqual([1]);
});
