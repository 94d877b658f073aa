// A coordinator to kill. Arguments: two URLs, the first transfer's id, and how many to make.
import { writeSync } from 'node:fs';
import { enableDistributedTransactions } from 'transaction-scope/distributed';
import { closePool, openPool, transfer } from './ledger';

async function main() {
  const [first, second, from, count] = process.argv.slice(2);
  const [a, b] = [await openPool(first), await openPool(second)];
  await enableDistributedTransactions({ a, b }, { recoveryInterval: count === '1' ? 60_000 : 100 });
  for (let id = Number(from); id < Number(from) + Number(count); id++) {
    const outcome = await transfer([a, b], id, 1 + (id % 50)).then(
      () => 'committed',
      (error) => (error.code === 'TRANSACTION_IN_DOUBT' ? 'in doubt' : 'aborted'),
    );
    writeSync(1, `${id}:${outcome}\n`);
  }
  await Promise.all([a, b].map(closePool));
}

void main();
