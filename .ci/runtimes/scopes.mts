// Run by Deno and by Bun, against the installed package.
import assert from 'node:assert/strict';
import process from 'node:process';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { Transaction, TransactionScope } from 'transaction-scope';
import { enlist } from 'transaction-scope/pg';

const connectionString = process.env.DATABASE_URL;
// Fewer connections than callers, so that some are resumed by another caller's release.
const pool = enlist(new pg.Pool({ connectionString, max: 3 }));
const observer = new pg.Client({ connectionString });
await observer.connect();

const write = (value: string): Promise<unknown> => pool.query('INSERT INTO notes VALUES ($1)', [value]);

/** Checks what has been committed since the last call. */
async function expectStored(...values: string[]): Promise<void> {
  const { rows } = await observer.query<{ value: string }>('DELETE FROM notes RETURNING value');
  assert.deepEqual(rows.map((it) => it.value).sort(), values.sort());
}

/** Writes twice, and keeps both or neither. */
type Work = (name: string, keep: boolean) => Promise<void>;
const unwanted = new Error('not to be kept');

async function writeTwice(name: string, keep: boolean): Promise<void> {
  const transaction = Transaction.current;
  assert.ok(transaction);
  await write(`${name}.1`);
  await sleep(5);
  await write(`${name}.2`);
  assert.equal(Transaction.current, transaction);
  if (!keep) throw unwanted;
}

const withRun: Work = (name, keep) => TransactionScope.run(() => writeTwice(name, keep));

let hasConstructed = false;
const withUsing: Work = async (name, keep) => {
  await using scope = new TransactionScope();
  hasConstructed = true;
  await writeTwice(name, keep);
  scope.complete();
};

async function checkOutcomes(work: Work): Promise<void> {
  await work('commit', true);
  await expectStored('commit.1', 'commit.2');

  await assert.rejects(work('rollback', false), (error) => error === unwanted);
  await expectStored();

  const callers = Array.from({ length: 10 }, (_, i) => ({ name: `caller${i}`, keep: i % 2 === 0 }));
  const results = await Promise.allSettled(callers.map(({ name, keep }) => work(name, keep)));
  assert.deepEqual(
    results.map((it) => (it.status === 'rejected' ? (it.reason as unknown) : undefined)),
    callers.map(({ keep }) => (keep ? undefined : unwanted)),
  );
  await expectStored(...callers.flatMap(({ name, keep }) => (keep ? [`${name}.1`, `${name}.2`] : [])));

  assert.equal(Transaction.current, undefined);
  await write('outside');
  await expectStored('outside');
}

// One caller throughout: a refused constructor must leave nothing in its context.
try {
  await checkOutcomes(withUsing);
  console.log('ok: await using works');
} catch (error) {
  if (hasConstructed || (error as { code?: string }).code !== 'UNSUPPORTED') throw error;
  await expectStored();
  console.log('ok: await using is refused with UNSUPPORTED');
}
await checkOutcomes(withRun);
console.log('ok: run commits, rolls back, and keeps concurrent scopes apart');

const lazyBody = (): ReadableStream =>
  new ReadableStream(
    { pull: (controller) => write('lazy').then(() => controller.close()) },
    { highWaterMark: 0 },
  );
await assert.rejects(new Response(await TransactionScope.run(lazyBody)).text(), { code: 'SCOPE_ENDED' });
await assert.rejects((await TransactionScope.run(() => new Response(lazyBody()))).text(), {
  code: 'SCOPE_ENDED',
});
await expectStored();
console.log('ok: the statements of a returned stream or Response are refused');

const typeOf = async (response: Response): Promise<string> => (await response.blob()).type;
assert.equal(
  await typeOf(await TransactionScope.run(() => new Response('hi'))),
  await typeOf(new Response('hi')),
);
console.log('ok: a returned Response keeps its content type');

await Promise.all([pool.end(), observer.end()]);
