import { subscribe } from 'node:diagnostics_channel';
import { EventEmitter } from 'node:events';
import DataLoader from 'dataloader';
import pLimit from 'p-limit';
import PQueue from 'p-queue';
import { bindScope, Transaction, TransactionLocal, TransactionScope } from 'transaction-scope';
import { useDatabase } from '../../pg/test/fixture';
import { orms } from '../../pg/test/orms';
import { barrier, fail, failureOf } from '../../test-support/src/promises';

const db = useDatabase();
const { run } = TransactionScope;

/** Callers 1 and 3 roll back, 2 commits and 4 has no scope. All stay until every write is done. */
async function storedByFourCallers(write) {
  const all = barrier(4);
  const work = (id) => write(id).then(all);
  await Promise.all([
    failureOf(run(() => work(1).then(fail))),
    run(() => work(2)),
    failureOf(run(() => work(3).then(fail))),
    work(4),
  ]);
  return db.stored();
}

describe('bindScope', () => {
  const queues = {
    'p-queue':
      (queue = new PQueue({ concurrency: 1 })) =>
      (task) =>
        queue.add(task),
    'p-limit': () => pLimit(1),
  };

  test.each(Object.keys(queues))('keeps each caller of a shared %s in its own transaction', async (name) => {
    const add = queues[name]();
    expect(await storedByFourCallers((id) => add(bindScope(() => db.insert(id))))).toEqual([2, 4]);
  });

  test('starts a query builder in the scope', async () => {
    const [add, knex] = [pLimit(1), orms.Knex(db)];
    expect(await storedByFourCallers((id) => add(bindScope(() => knex.insert(knex.root, id))))).toEqual([
      2, 4,
    ]);
    await knex.close();
  });

  test('keeps a generator in the scope, and refuses a call that comes after the scope', async () => {
    async function* current() {
      yield Transaction.current;
    }
    const late = await run(async () => {
      const bound = bindScope(current);
      const { value } = await run(() => bound().next(), { option: 'RequiresNew' });
      expect(value).toBe(Transaction.current);
      return bindScope(() => db.insert(1));
    });
    await expect(late()).rejects.toMatchObject({ code: 'SCOPE_ENDED' });
  });

  test('passes on the receiver, arguments, result and length, and refuses what is no function', () => {
    const emitter = new EventEmitter();
    const bound = bindScope(function (a, b) {
      return [this, a, b];
    });
    expect([bound.call(emitter, 1, 2), bound.length]).toEqual([[emitter, 1, 2], 2]);
    expect(() => bindScope(Promise.resolve())).toThrow(TypeError);
  });
});

describe('TransactionLocal', () => {
  const writers = () =>
    new TransactionLocal(() => new DataLoader((ids) => Promise.all(ids.map((id) => db.insert(id)))));

  test('gives each transaction a DataLoader of its own', async () => {
    const local = writers();
    expect(await storedByFourCallers((id) => local.get().load(id))).toEqual([2, 4]);
  });

  test('does not let a Nested scope’s rollback take its sibling’s write along', async () => {
    const local = writers();
    const undone = () => failureOf(run(() => local.get().load(1).then(fail), { option: 'Nested' }));
    await run(() => Promise.all([undone(), local.get().load(2)]));
    expect(await db.stored()).toEqual([2]);
  });

  test('has one value for a transaction and the scopes that join it, and one for work in none', async () => {
    let made = 0;
    const local = new TransactionLocal(() => made++);
    const get = (option) => run(() => local.get(), { option });
    const inside = await run(async () => [
      local.get(),
      await get('Required'),
      await get('RequiresNew'),
      await get('Suppress'),
    ]);
    expect([...inside, local.get()]).toEqual([0, 0, 1, 2, 2]);
    expect(() => new TransactionLocal()).toThrow(TypeError);
  });
});

describe('Bluebird', () => {
  const warnings = [];
  beforeAll(() => subscribe('transaction-scope:error', ({ error }) => warnings.push(error.message)));
  async function manyTransactions() {
    for (let i = 0; i < 100; i++) await run(() => {});
  }

  test('with asyncHooks, keeps each caller in its own transaction, with no warning', async () => {
    const Bluebird = jest.requireActual('bluebird');
    Bluebird.config({ asyncHooks: true });
    const write = async (id) => Bluebird.map([id], (it) => db.insert(it), { concurrency: 1 });
    expect(await storedByFourCallers(write)).toEqual([2, 4]);
    await manyTransactions();
    expect(warnings).toEqual([]);
    Bluebird.config({ asyncHooks: false });
  });

  test('without it, is warned of once', async () => {
    await manyTransactions();
    await manyTransactions();
    expect(warnings).toEqual([expect.stringContaining('Bluebird.config({ asyncHooks: true })')]);
  });
});
