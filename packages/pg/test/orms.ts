import { PrismaPg } from '@prisma/adapter-pg';
import { eq } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import knex from 'knex';
import { Kysely, PostgresDialect } from 'kysely';
import pgPromise from 'pg-promise';
import { DataTypes, Sequelize } from 'sequelize';
import { enlist as enlistKnex } from 'transaction-scope/knex';
import { enlist as enlistPrisma } from 'transaction-scope/prisma';
import { enlist as enlistSequelize } from 'transaction-scope/sequelize';
import { PrismaClient } from '../../../node_modules/.cache/prisma-client';
import { openTypeOrm } from '../../sql/test/orm-contract';

const items = pgTable('items', { id: integer() });

/** Each ORM as `ormContract` wants it. TypeORM and pg-promise rely on `autoEnlist(pg)`. */
export const orms = {
  Kysely: (db) => ({
    root: new Kysely({ dialect: new PostgresDialect({ pool: db.newPool() }) }),
    insert: (orm, id) => orm.insertInto('items').values({ id }).execute(),
    has: (orm, id) =>
      orm.selectFrom('items').selectAll().where('id', '=', id).executeTakeFirst().then(Boolean),
    // Kysely's callback form does not nest.
    transaction: (orm, work) =>
      orm.isTransaction ? Promise.reject(new Error('boom')) : orm.transaction().execute(work),
  }),

  Drizzle: (db) => ({
    root: drizzle(db.newPool()),
    insert: (orm, id) => orm.insert(items).values({ id }),
    has: async (orm, id) => (await orm.select().from(items).where(eq(items.id, id))).length > 0,
    transaction: (orm, work) => orm.transaction(work),
  }),

  TypeORM: (db) => openTypeOrm({ type: 'postgres', url: db.url, poolSize: 5 }),

  'pg-promise'(db) {
    const root = pgPromise({ noWarnings: true })({ connectionString: db.url, max: 5 });
    return {
      root,
      insert: (orm, id) => orm.none('INSERT INTO items VALUES ($1)', [id]),
      has: (orm, id) => orm.oneOrNone('SELECT id FROM items WHERE id = $1', [id], Boolean),
      transaction: (orm, work) => orm.tx(work),
      close: () => root.$pool.end(),
    };
  },

  Knex(db, config = {}, options = undefined) {
    const log = { warn() {} };
    const root = enlistKnex(
      knex({ client: 'pg', connection: db.url, pool: { min: 0, max: 5 }, log, ...config }),
      options,
    );
    return {
      root,
      insert: (orm, id) => orm('items').insert({ id }),
      has: (orm, id) => orm('items').where({ id }).first().then(Boolean),
      transaction: (orm, work) => orm.transaction(work),
      close: () => root.destroy(),
    };
  },

  Sequelize(db, config = {}) {
    const sequelize = enlistSequelize(new Sequelize(db.url, { logging: false, pool: { max: 5 }, ...config }));
    const Item = sequelize.define(
      'items',
      { id: { type: DataTypes.INTEGER, primaryKey: true } },
      { timestamps: false },
    );
    return {
      sequelize,
      root: null,
      insert: (transaction, id) => Item.create({ id }, { transaction }),
      has: (transaction, id) => Item.findByPk(id, { transaction }).then(Boolean),
      transaction: (transaction, work) => sequelize.transaction({ transaction }, work),
      close: () => sequelize.close(),
    };
  },

  Prisma(db) {
    const root = enlistPrisma(
      new PrismaClient({ adapter: new PrismaPg({ connectionString: db.url, max: 5 }) }),
    );
    return {
      root,
      insert: (orm, id) => orm.items.create({ data: { id } }),
      has: (orm, id) => orm.items.findUnique({ where: { id } }).then(Boolean),
      transaction: (orm, work) => orm.$transaction(work),
      close: () => root.$disconnect(),
    };
  },
};
