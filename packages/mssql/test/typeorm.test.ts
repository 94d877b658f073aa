import sql from 'mssql';
import { TransactionScope } from 'transaction-scope';
import { autoEnlist } from 'transaction-scope/mssql';
import { enlist } from 'transaction-scope/typeorm';
import { markedContract, openTypeOrm, ormContract } from '../../sql/test/orm-contract';
import { mssqlConfig } from '../../test-support/src/mssql-config';
import { useSqlServer } from './fixture';

autoEnlist(sql);
const db = useSqlServer((pool) => pool);

function open(prepare) {
  const { server, user, ...rest } = mssqlConfig(db.url);
  return openTypeOrm({ type: 'mssql', host: server, username: user, ...rest, pool: { max: 5 } }, prepare);
}

ormContract(db, open);
describe('through its entry point', () => {
  ormContract(db, () => open(enlist));
  markedContract(db, () => open(enlist), { nests: true });
});

test('TypeORM and raw SQL on another pool with the same options mix in one transaction', async () => {
  const orm = await open();
  const options = { ...mssqlConfig(db.url).options, useUTC: false, enableArithAbort: true };
  const pool = await db.openPool({ options });
  for (const id of [1, 3]) {
    await using scope = new TransactionScope();
    await db.insert(id, pool);
    expect(await orm.has(orm.root, id)).toBe(true);
    await orm.insert(orm.root, id + 1);
    if (id === 1) scope.complete();
  }
  await orm.close();
  expect(await db.stored()).toEqual([1, 2]);
});
