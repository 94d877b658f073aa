// Many callers move money through a small pool while backends are killed and sockets cut under them.
import { watchTimers } from './watch-timers';
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { Transaction, TransactionInDoubtError, TransactionScope } from 'transaction-scope';
import { enlist } from 'transaction-scope/pg';
import { startPostgresServer } from '../../test-support/src/postgres-server';
import { COMMIT, startProxy } from '../../test-support/src/tcp-proxy';

const TRANSFERS = Number(process.argv[2] ?? 100_000);
const CALLERS = 200;
const POOL_SIZE = 10;
const ACCOUNTS = 60;
const OPENING_BALANCE = 1000;
const FAULT_INTERVAL_MS = 60;
const IN_DOUBT_LIMIT = 1 / 10_000;
const LIMIT_MS = 15 * 60_000;

let seed = 7;
const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
const below = (limit) => Math.floor(random() * limit);

function kindOf(error) {
  if (error instanceof TransactionInDoubtError) return 'in doubt';
  const causes = [];
  for (let it = error; it; it = it.cause) causes.push(it.code, it.name);
  const kinds = {
    TRANSACTION_TIMEOUT: 'timed out',
    TimeoutError: 'signalled',
    '40P01': 'deadlocked',
    '57P01': 'killed',
    Veto: 'vetoed',
  };
  const known = Object.keys(kinds).find((it) => causes.includes(it));
  if (known) return kinds[known];
  return /terminated|ECONNRESET|EPIPE|not queryable|ended by the other party/.test(error.message)
    ? 'cut'
    : `unexpected: ${error.message}`;
}

/** Gives what the caller was told, and what the transaction's own callback was told. */
async function transfer(pool, id) {
  const [from, to, amount, dice] = [below(ACCOUNTS), below(ACCOUNTS), 1 + below(20), random()];
  const patience = 1 + below(400);
  const options =
    dice < 0.03 ? { timeout: patience } : dice < 0.06 ? { signal: AbortSignal.timeout(patience) } : {};
  const add = (account, sum) =>
    pool.query('UPDATE accounts SET balance = balance + $2 WHERE id = $1', [account, sum]);
  let status;
  async function work() {
    Transaction.current.onCompleted((it) => (status = it));
    await add(from, -amount);
    const record = () => pool.query('INSERT INTO ledger VALUES ($1, $2, $3, $4)', [id, from, to, amount]);
    await Promise.all([
      add(to, amount),
      id % 5 ? record() : TransactionScope.run(record, { option: 'Nested' }),
    ]);
    // Long enough for the timeout or signal to find it running.
    if (dice < 0.06 && id % 20 === 0) await pool.query('SELECT pg_sleep(0.4)');
    if (dice > 0.97) throw Object.assign(new Error('vetoed'), { name: 'Veto' });
  }
  async function withUsing() {
    await using scope = new TransactionScope(options);
    await work();
    scope.complete();
  }
  const running =
    id % 2 ? withUsing() : TransactionScope.run(work, { ...options, retry: { attempts: id % 4 ? 1 : 3 } });
  return { kind: await running.then(() => 'committed', kindOf), status };
}

/** Gives how many connections were cut at a COMMIT, before and after the server had it. */
async function injectFaults(admin, proxy, isOver) {
  const cutAtCommit = { before: 0, after: 0 };
  const trap = (when) => ({ match: COMMIT, when, spring: async () => void cutAtCommit[when]++ });
  for (let turn = 0; !isOver(); turn++) {
    await sleep(FAULT_INTERVAL_MS);
    if (turn % 3 === 0) proxy.cut(random());
    else if (turn % 3 === 1) proxy.trap = trap(random() < 0.5 ? 'before' : 'after');
    else {
      await admin.query(`SELECT pg_terminate_backend(pid) FROM
        (SELECT pid FROM pg_stat_activity WHERE application_name = 'soak' ORDER BY random() LIMIT 1) victim`);
    }
  }
  return cutAtCommit;
}

async function main() {
  setTimeout(() => assert.fail('The soak did not finish in time.'), LIMIT_MS).unref();
  let unhandledRejections = 0;
  process.on('unhandledRejection', (error) => (unhandledRejections++, console.error(error)));
  const server = await startPostgresServer();
  const admin = new pg.Client(server.url);
  await admin.connect();
  await admin.query(`
    CREATE TABLE accounts AS SELECT id, ${OPENING_BALANCE} AS balance FROM generate_series(0, ${ACCOUNTS - 1}) id;
    CREATE TABLE ledger (id int PRIMARY KEY, source int, target int, amount int)`);
  const proxy = await startProxy(server.url);
  const pendingTimers = watchTimers();
  const config = {
    connectionString: proxy.url,
    max: POOL_SIZE,
    idleTimeoutMillis: 0,
    application_name: 'soak',
  };
  const pool = enlist(new pg.Pool(config)).on('error', () => {});
  await TransactionScope.run(async () => {
    await pool.query('SELECT 1');
    assert.notEqual(pendingTimers(), 0, "The library's timers are not being watched.");
  });

  const results = [];
  let next = 0;
  const caller = async () => {
    for (let id = next++; id < TRANSFERS; id = next++) results[id] = await transfer(pool, id);
  };
  const [cutAtCommit] = await Promise.all([
    injectFaults(admin, proxy, () => next >= TRANSFERS),
    ...Array.from({ length: CALLERS }, caller),
  ]);
  // The server notices a cut connection only when its statement ends.
  await sleep(1000);

  const count = async (from) => (await admin.query(`SELECT count(*)::int FROM ${from}`)).rows[0].count;
  const stored = new Set((await admin.query('SELECT id FROM ledger')).rows.map((row) => row.id));
  const expectedStatus = ({ kind }) => ({ committed: 'Committed', 'in doubt': 'InDoubt' })[kind] ?? 'Aborted';
  const outcomes = {};
  for (const { kind } of results) outcomes[kind] = (outcomes[kind] ?? 0) + 1;
  const faults = {
    totalChangedBy:
      (await admin.query('SELECT sum(balance)::int FROM accounts')).rows[0].sum - ACCOUNTS * OPENING_BALANCE,
    accountsOffTheLedger: await count(`accounts a WHERE balance <> ${OPENING_BALANCE} + (
      SELECT coalesce(sum(amount * ((target = a.id)::int - (source = a.id)::int)), 0) FROM ledger)`),
    misreported: results.filter(
      ({ kind }, id) => kind !== 'in doubt' && stored.has(id) !== (kind === 'committed'),
    ).length,
    wrongCallbacks: results.filter((it) => it.status !== expectedStatus(it)).length,
    leakedConnections: pool.totalCount - pool.idleCount + pool.waitingCount,
    strayBackends: (await count("pg_stat_activity WHERE application_name = 'soak'")) - pool.totalCount,
    openTransactions: await count("pg_stat_activity WHERE application_name = 'soak' AND state <> 'idle'"),
    timers: pendingTimers(),
    unhandledRejections,
  };
  console.log(outcomes, { cutAtCommit }, faults);

  await Promise.all([pool.end(), admin.end()]);
  await proxy[Symbol.asyncDispose]();
  await server.stop();
  assert.deepEqual(
    Object.entries(faults).filter(([, value]) => value !== 0),
    [],
  );
  const { 'in doubt': inDoubt = 0, ...known } = outcomes;
  assert.ok(inDoubt / TRANSFERS < IN_DOUBT_LIMIT, `${inDoubt} transfers stayed in doubt.`);
  // Every kind of fault must have happened, and nothing else.
  assert.ok(
    cutAtCommit.before > 0 && cutAtCommit.after > 0,
    'A COMMIT must be cut on its way in, and on its way out.',
  );
  const kinds = ['committed', 'cut', 'deadlocked', 'killed', 'signalled', 'timed out', 'vetoed'];
  assert.deepEqual(Object.keys(known).sort(), kinds);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
