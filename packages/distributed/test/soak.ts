// Several processes move money between two servers while they are killed and the servers crash.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { enableDistributedTransactions } from 'transaction-scope/distributed';
import { startPostgresServer } from '../../test-support/src/postgres-server';
import { closePool, LEDGER, openPool, rowsOf } from './ledger';
import { startWorker } from './start-worker';

const KILLS = Number(process.argv[2] ?? 500);
const WORKERS = 3;
const KILLS_PER_CRASH = 80;
const IDS_PER_WORKER = 100_000;

async function main() {
  const servers = [await startPostgresServer(), await startPostgresServer()];
  const [a, b] = await Promise.all(servers.map((it) => openPool(it.url)));
  for (const pool of [a, b]) await pool.query(LEDGER);
  const reported = [];
  let [started, kills, crashes] = [0, 0, 0];

  async function keepKilling() {
    while (kills < KILLS && started < KILLS * 4) {
      const order = started % 2 ? servers : [...servers].reverse();
      const { child, output } = startWorker(
        ...order.map((it) => it.url),
        started++ * IDS_PER_WORKER,
        IDS_PER_WORKER,
      );
      await Promise.race([once(child.stdout, 'data'), output]);
      await sleep(Math.random() * 40);
      if (child.kill('SIGKILL') && ++kills % KILLS_PER_CRASH === 0)
        await servers[crashes++ % 2].crashAndRestart();
      reported.push(
        ...(await output)
          .split('\n')
          .filter(Boolean)
          .map((line) => line.split(':')),
      );
    }
  }
  await Promise.all(Array.from({ length: WORKERS }, keepKilling));

  await sleep(500);
  await (await enableDistributedTransactions({ a, b })).close();
  const rows = await Promise.all([a, b].map((it) => rowsOf(it, 'SELECT id, amount FROM ledger')));
  const sides = rows.map((side) => new Set(side.map((row) => String(row.id))));
  const count = (outcome, test = (_id) => true) =>
    reported.filter(([id, it]) => it === outcome && test(id)).length;
  const faults = {
    total: rows.flat().reduce((sum, row) => sum + row.amount, 0),
    acknowledgedButMissing: count('committed', (id) => !sides.every((side) => side.has(id))),
    abortedButStored: count('aborted', (id) => sides.some((side) => side.has(id))),
    leftPrepared: (
      await Promise.all([a, b].map((it) => rowsOf(it, 'SELECT gid FROM pg_prepared_xacts')))
    ).flat().length,
  };
  console.log({
    kills,
    crashes,
    committed: count('committed'),
    aborted: count('aborted'),
    inDoubt: count('in doubt'),
    ...faults,
  });
  await Promise.all([a, b].map(closePool));
  await Promise.all(servers.map((it) => it.stop()));
  assert.ok(kills >= KILLS && count('committed') > 0);
  assert.deepEqual(Object.values(faults), [0, 0, 0, 0]);
}

void main();
