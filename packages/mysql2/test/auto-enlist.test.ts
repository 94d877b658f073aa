import { promisify } from 'node:util';
import knex from 'knex';
import mysql from 'mysql2/promise';
import { Sequelize } from 'sequelize';
import { TransactionScope } from 'transaction-scope';
import { autoEnlist, enlist, exclude } from 'transaction-scope/mysql2';
import { openTypeOrm, ormContract } from '../../sql/test/orm-contract';
import { usesOf } from '../../sql/test/orm-uses';
import { fail, failureOf } from '../../test-support/src/promises';
import { describeMysql, useMysql } from './fixture';

const { run } = TransactionScope;
autoEnlist(mysql);

describeMysql('under autoEnlist', () => {
  const db = useMysql((pool) => pool);

  describe('TypeORM', () => ormContract(db, () => openTypeOrm({ type: 'mysql', url: db.url, poolSize: 5 })));

  test('pools, connections and clusters take part, and an excluded pool does not', async () => {
    const connection = await mysql.createConnection(db.url);
    const cluster = mysql.createPoolCluster();
    cluster.add('only', { uri: db.url });
    const all = [db.pool, connection, cluster.of('only'), exclude(db.newPool())];
    for (const [id, it] of all.entries()) await failureOf(run(() => db.insert(id, it).then(fail)));
    expect(await db.stored()).toEqual([3]);
    await run(() => db.insert(1, connection).then(() => connection.end()));
    await cluster.end();
    expect(await db.stored()).toEqual([1, 3]);
  });

  test('a query method that the application has replaced still runs', async () => {
    const { pool } = db.newPool();
    const query = (pool.query = jest.fn(promisify(pool.query)));
    const insert = (id) => pool.query('INSERT INTO items VALUES (?)', [id]);
    for (const id of [1, 2]) await expect(run(() => insert(id).then(fail))).rejects.toThrow('boom');
    await run(() => insert(3));
    expect(query.mock.contexts.map((it) => it === pool)).toEqual([true, true, true]);
    expect(await db.stored()).toEqual([3]);
  });

  test('a subclass of the pool works outside a scope and inside', async () => {
    const { pool } = db.newPool();
    class Own extends pool.constructor {
      getConnection(done) {
        return super.getConnection(done);
      }
    }
    const own = Object.setPrototypeOf(pool, Own.prototype).promise();
    await db.insert(1, own);
    await expect(run(() => db.insert(2, own).then(fail))).rejects.toThrow('boom');
    expect(await db.stored()).toEqual([1]);
  });

  test.each([
    ['knex', () => usesOf.Knex(knex({ client: 'mysql2', connection: db.url }))],
    ['sequelize', () => usesOf.Sequelize(new Sequelize(db.url, { logging: false }))],
  ])('%s, which needs its own enlist, is refused by name and works outside', async (name, open) => {
    const orm = open();
    await expect(run(() => orm.insert(orm.root, 1))).rejects.toThrow(`transaction-scope/${name}`);
    await orm.insert(orm.root, 2).finally(orm.close);
    expect(await db.stored()).toEqual([2]);
  });

  test('of such a pool’s SET statements, only those that cannot write pass', async () => {
    const orm = knex({ client: 'mysql2', connection: db.url });
    for (const text of ['SET @a = abs(1)', 'SET STATEMENT max_statement_time = 5 FOR DELETE FROM items'])
      await expect(run(() => orm.raw(text))).rejects.toThrow('transaction-scope/knex');
    for (const text of ["SET time_zone = '+00:00', @a = 1", 'SET NAMES utf8mb4'])
      await run(() => orm.raw(text));
    await orm.destroy();
  });
});

test('each function says what it needs', () => {
  expect(() => enlist({})).toThrow(/a pool of mysql2/);
  expect(() => autoEnlist({})).toThrow(/the mysql2 module/);
  expect(() => autoEnlist(mysql, { resolveDoubt: true })).toThrow(TypeError);
});
