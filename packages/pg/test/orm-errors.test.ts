import pg from 'pg';
import { Transaction, TransactionScope } from 'transaction-scope';
import { autoEnlist } from 'transaction-scope/pg';
import { failureOf } from '../../test-support/src/promises';
import { useDatabase } from './fixture';
import { orms } from './orms';

autoEnlist(pg, { share: true });
const db = useDatabase((pool) => pool);
const { run } = TransactionScope;
const codesOf = (error) => (error ? [error.code, ...codesOf(error.cause)] : []);

describe.each(Object.keys(orms))('%s', (name) => {
  let orm;
  beforeEach(async () => void (orm = await orms[name](db)));
  afterEach(() => orm.close?.());

  test.each([
    ['its own transaction', (work) => orm.transaction(orm.root, work)],
    ['a Nested scope', (work) => run(() => work(orm.root), { option: 'Nested' })],
  ])('retry hears of a conflict in %s', async (_, around) => {
    let attempts = 0;
    const work = async (through) => {
      await orm.has(through, 2);
      const rival = 'BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE items; INSERT INTO items VALUES (2); COMMIT';
      if (++attempts === 1) await run(() => db.observer.query(rival), { option: 'Suppress' });
      await orm.insert(through, 1);
    };
    await run(() => around(work), { isolationLevel: 'Serializable', retry: { attempts: 2 } });
    expect([attempts, await db.stored()]).toEqual([2, [1, 2]]);
  });

  test('its error leads to the first failure', async () => {
    const swallowed = () => failureOf(db.pool.query('TABLE missing')).then(() => orm.insert(orm.root, 1));
    expect(codesOf(await failureOf(run(swallowed)))).toContain('42P01');
  });

  test('its error does not hide ours', async () => {
    const aborted = (through) => Transaction.current.rollback().then(() => orm.insert(through, 1));
    for (const work of [() => aborted(orm.root), () => orm.transaction(orm.root, aborted)])
      expect(codesOf(await failureOf(run(work)))).toContain('TRANSACTION_ABORTED');
  });
});

test('an error that only looks like a conflict is not retried', async () => {
  const work = jest.fn(() => db.insert(1).then(() => Promise.reject({ code: '40001' })));
  await failureOf(run(work, { retry: { attempts: 3 } }));
  expect(work).toHaveBeenCalledTimes(1);
});
