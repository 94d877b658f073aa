// Who can be a member, under which role, and what a frozen coordinator holds.
import { subscribe } from 'node:diagnostics_channel';
import { randomBytes, randomUUID } from 'node:crypto';
import knex from 'knex';
import pg from 'pg';
import { TransactionScope } from 'transaction-scope';
import { enableDistributedTransactions } from 'transaction-scope/distributed';
import { enlist } from 'transaction-scope/pg';
import { orms } from '../../pg/test/orms';
import { createDatabase } from '../../test-support/src/database';
import { fail, failureOf } from '../../test-support/src/promises';
import { COMMIT, startProxy } from '../../test-support/src/tcp-proxy';

const { run } = TransactionScope;
const login = `app_${randomBytes(4).toString('hex')}`;
const tenant = `${login}_Tenant's`;
const role = pg.escapeIdentifier(tenant);
let urls, observers, cleanUps;

const later = (value, cleanUp) => (cleanUps.unshift(cleanUp), value);
const closing = (pool) =>
  later(
    pool.on('error', () => {}),
    () => pool.end(),
  );
const newPool = (url, config) => closing(new pg.Pool({ connectionString: url, ...config }));
const enable = (members) => enableDistributedTransactions(members).then((it) => later(it, it.close));
const insert = (pool, id = 1) => pool.query('INSERT INTO items VALUES ($1)', [id]);
const counts = (from) =>
  Promise.all(observers.map(async (it) => (await it.query(`SELECT FROM ${from}`)).rowCount));
const PREPARED = 'pg_prepared_xacts WHERE database = current_database()';
async function expectSettled(stored) {
  expect([await counts('items'), await counts(PREPARED)]).toEqual([stored, [0, 0]]);
}

subscribe('transaction-scope:error', () => {});
beforeAll(async () => {
  const admin = await new pg.Client(process.env.TEST_POSTGRES_URL).connect();
  await admin
    .query(`CREATE ROLE ${role}; CREATE ROLE ${login} LOGIN PASSWORD 'x' IN ROLE ${role}`)
    .finally(() => admin.end());
});
beforeEach(async () => {
  cleanUps = [];
  const own = [await createDatabase(), await createDatabase()];
  observers = own.map((url) => newPool(url));
  for (const it of observers)
    await it.query(
      'GRANT ALL ON SCHEMA public TO PUBLIC; CREATE TABLE items (id int PRIMARY KEY); GRANT ALL ON items TO PUBLIC',
    );
  urls = own.map((url) => Object.assign(new URL(url), { username: login, password: 'x' }).href);
});
afterEach(async () => {
  for (const cleanUp of cleanUps) await cleanUp();
});

describe.each([
  ['SET LOCAL ROLE', (url) => newPool(url), `SET LOCAL ROLE ${role}`],
  [
    'SET ROLE in a connect listener',
    (url) => newPool(url).on('connect', (it) => it.query(`SET ROLE ${role}`)),
    '',
  ],
  [
    'SET ROLE in onConnect, and another for the transaction',
    (url) => newPool(url, { onConnect: (it) => it.query(`SET ROLE ${role}`) }),
    `SET LOCAL ROLE ${login}`,
  ],
])('after %s', (_, open, first) => {
  const userOf = async (pool) => (await pool.query('SELECT current_user')).rows[0].current_user;
  const work = (pools) => async () => {
    for (const pool of pools) await pool.query(first).then(() => insert(pool));
  };

  test('both databases commit, and the connections keep their role', async () => {
    const pools = urls.map(open);
    await enable({ ...pools });
    const before = await userOf(pools[1]);
    await run(work(pools));
    await expectSettled([1, 1]);
    expect(await userOf(pools[1])).toBe(before);
  });

  test('recovery finishes what the scope could not', async () => {
    const proxy = await startProxy(urls[1]).then((it) => later(it, it[Symbol.asyncDispose]));
    const pools = [urls[0], proxy.url].map(open);
    await enable({ ...pools });
    const spring = jest.fn();
    proxy.trap = { match: /COMMIT PREPARED/, when: 'before', spring };
    await run(work(pools));
    expect(spring).toHaveBeenCalled();
    await expectSettled([1, 1]);
  });
});

test.each([true, false])(
  'what format 1 left prepared under another role is recovered (decided: %s)',
  async (decided) => {
    const [transaction, ...identities] = [randomUUID(), randomUUID(), randomUUID()];
    const pools = urls.map((url) => newPool(url));
    const row = (id, detail) =>
      `INSERT INTO public.transaction_scope_decisions (id, format, detail) VALUES ('${id}', 1, '${detail}')`;
    for (const [i, pool] of pools.entries()) {
      await pool.query(
        'CREATE TABLE public.transaction_scope_decisions (id varchar(64) PRIMARY KEY, format int NOT NULL, detail varchar(4000) NOT NULL)',
      );
      await pool.query(row('database', identities[i]));
    }
    const gid = `transaction-scope:1:default:${transaction}:${identities.join(':')}`;
    await pools[1].query(
      `BEGIN; SET LOCAL ROLE ${role}; INSERT INTO items VALUES (1); PREPARE TRANSACTION '${gid}'`,
    );
    if (decided) await pools[0].query(`INSERT INTO items VALUES (1); ${row(transaction, identities[1])}`);
    await enable({ ...pools });
    await expectSettled(decided ? [1, 1] : [0, 0]);
  },
);

test.each(['Knex', 'Sequelize', 'TypeORM', 'Prisma'])('instances of %s can be members', async (name) => {
  const all = await Promise.all(urls.map((url) => orms[name]({ url })));
  for (const it of all) later(it, it.close);
  await enable({ ...all.map((it) => it.sequelize ?? it.root.dataSource ?? it.root) });
  const write = (id) => Promise.all(all.map((it) => it.insert(it.root, id)));
  await failureOf(run(() => write(1).then(fail)));
  await run(() => write(2));
  await expectSettled([1, 1]);
});

test.each([false, true])(
  'pools that share count as one member, in any order (both are named: %s)',
  async (named) => {
    const [a, b] = urls.map((url) => enlist(newPool(url)));
    const orm = orms.Knex({ url: urls[0] });
    later(orm, orm.close);
    await enable({ a, b, ...(named && { orm: orm.root }) });
    let id = 0;
    const writers = {
      a: () => insert(a, ++id),
      b: () => insert(b, ++id),
      k: () => orm.insert(orm.root, ++id),
    };
    for (const order of ['akb', 'kab', 'bka', 'kb']) {
      await run(async () => {
        for (const it of order) await writers[it]();
      });
    }
    await expectSettled([7, 4]);
  },
);

test('what is no database is refused', async () => {
  await expect(enable({ a: newPool(urls[0]), b: {} })).rejects.toThrow(/"b" must be/);
  await expect(enable({ a: newPool(urls[0]), b: knex({ client: 'pg' }) })).rejects.toThrow(/"b" has no pool/);
});

test('a coordinator that freezes holds its locks no longer than its timeout', async () => {
  const { recover } = await enable({ ...urls.map((url) => newPool(url)) });
  const proxy = await startProxy(urls[0]).then((it) => later(it, it[Symbol.asyncDispose]));
  const pools = [newPool(proxy.url), newPool(urls[1])];
  await enable({ ...pools });
  let seen;
  // The coordinator's own timer stands still, as in a frozen process.
  jest.useFakeTimers({ doNotFake: ['setImmediate', 'nextTick', 'performance'] });
  const spring = async () => {
    jest.useRealTimers();
    seen = await counts(PREPARED);
    while ((await counts(PREPARED))[1]) await recover();
    return 'resume';
  };
  proxy.trap = { match: COMMIT, when: 'before', spring };
  const frozen = run(() => insert(pools[0]).then(() => insert(pools[1])), { timeout: 1500 });
  await expect(frozen).rejects.toMatchObject({ code: 'TRANSACTION_ABORTED', cause: { code: '25P03' } });
  expect(seen).toEqual([0, 1]);
  await expectSettled([0, 0]);
});
