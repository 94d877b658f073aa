import pg from 'pg';
import { TransactionScope } from 'transaction-scope';
import { autoEnlist } from 'transaction-scope/pg';
import { ormContract } from '../../sql/test/orm-contract';
import { useDatabase } from './fixture';
import { orms } from './orms';

// pg-promise brings a copy of the driver, which this must cover too.
autoEnlist(pg, { share: true });
const db = useDatabase((pool) => pool);

describe.each(Object.keys(orms))('%s', (name) => ormContract(db, () => orms[name](db)));

test('all of them and raw SQL, each with its own pool, mix in one transaction, whichever goes first', async () => {
  const all = await Promise.all(Object.values(orms).map((open) => open(db)));
  const expected = [];
  await Promise.all(
    Array.from({ length: 2 * all.length }, async (_, turn) => {
      await using scope = new TransactionScope();
      const ids = all.map((_, i) => turn * 100 + i);
      for (const [i, id] of ids.entries()) {
        const orm = all[(turn + i) % all.length];
        if (i > 0) expect(await orm.has(orm.root, id - 1)).toBe(true);
        await orm.transaction(orm.root, (transaction) => orm.insert(transaction, id));
      }
      await db.insert(turn * 100 + 99);
      if (turn % 2) return;
      expected.push(...ids, turn * 100 + 99);
      scope.complete();
    }),
  );
  await Promise.all(all.map((orm) => orm.close?.()));
  expect(await db.stored()).toEqual(expected.sort((a, b) => a - b));
});
