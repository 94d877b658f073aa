import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  CommittableTransaction,
  Transaction,
  TransactionAbortedError,
  TransactionInDoubtError,
  TransactionScope,
} from 'transaction-scope';
import { fail } from '../../test-support/src/promises';
import { code, recorder } from './recorder';

const { run } = TransactionScope;
const current = () => Transaction.current;
let log;
beforeEach(() => void (log = []));
const note = (what) => () => void log.push(what);

function listen(name, listener) {
  subscribe(`transaction-scope:${name}`, listener);
  return { [Symbol.dispose]: () => unsubscribe(`transaction-scope:${name}`, listener) };
}

test('callbacks are awaited in order, with no transaction, and one that throws changes nothing', async () => {
  using _errors = listen('error', ({ error }) => log.push(error.cause.message));
  await run(() => {
    current().enlist(recorder(log));
    current().onCommit(() => sleep(5).then(() => log.push(current())));
    current().onRollback(note('rollback'));
    current().onCommit(fail);
    current().onCompleted((status) => log.push(status));
  });
  expect(log).toEqual(['db commit', undefined, 'boom', 'Committed']);
});

test('a rollback callback may itself await rollback()', async () => {
  const transaction = new CommittableTransaction();
  transaction.onRollback(() => transaction.rollback().then(note('done')));
  await transaction.rollback('why');
  expect(log).toEqual(['done']);
  await expect(transaction.commit()).rejects.toMatchObject({ cause: 'why' });
});

test('a failed Nested scope drops its callbacks and rolls back its participants', async () => {
  const manager = recorder(log);
  const nested = (name, then) =>
    run(
      () => {
        current().enlist(manager);
        current().onCompleted(note(`${name} callback`));
        current().enlistVolatile({ commit: note(`${name} commit`), rollback: note(`${name} rollback`) });
        return then?.();
      },
      { option: 'Nested' },
    );
  await run(() => nested('a', fail).catch(() => nested('b')));
  expect(log).toEqual(['db undo', 'a rollback', 'db release', 'db commit', 'b commit', 'b callback']);
});

test('a savepoint that cannot be undone aborts everything, and a resource without savepoints is refused', async () => {
  const use = (overrides) =>
    run(() => current().enlist(recorder(log, 'db', overrides)) && fail(), { option: 'Nested' });
  await expect(run(() => use({ savepoint: () => ({ rollback: fail }) }).catch(() => {}))).rejects.toThrow(
    TransactionAbortedError,
  );
  await expect(run(() => use({ savepoint: undefined }))).rejects.toEqual(code('UNSUPPORTED'));
});

test('the writer commits before the readers, who roll back if it fails', async () => {
  const work = (writer) => () => {
    current().enlist(recorder(log, 'reader', { hasWritten: async () => false }));
    current().enlist(recorder(log, 'writer', writer));
  };
  await run(work({}));
  await expect(run(work({ commit: fail }))).rejects.toThrow(TransactionAbortedError);
  expect(log).toEqual(['writer commit', 'reader commit', 'reader rollback', 'writer rollback']);
});

test('participants hear of an outcome in doubt', async () => {
  const commit = () => Promise.reject(new TransactionInDoubtError('lost'));
  const work = () => {
    current().enlist(recorder([], 'db', { commit }));
    current().enlistVolatile({ inDoubt: note('in doubt'), rollback: note('rollback') });
  };
  await expect(run(work)).rejects.toThrow(TransactionInDoubtError);
  expect(log).toEqual(['in doubt']);
});

test.each([fail, () => false, () => 'maybe'])('a prepare like %s is a no vote', async (prepare) => {
  const work = () => current().enlist(recorder(log)) && current().enlistVolatile({ prepare });
  await expect(run(work)).rejects.toThrow(TransactionAbortedError);
  expect(log).toEqual(['db rollback']);
});

test.each([
  ['a prepare', () => current().enlistVolatile({ prepare: () => new Promise(() => {}) })],
  ['a blocking clone', () => void current().dependentClone('BlockCommitUntilComplete')],
])('the timeout ends the wait for %s', (_, work) =>
  expect(run(work, { timeout: 20 })).rejects.toEqual(code('TRANSACTION_TIMEOUT')),
);

test('background work under a blocking clone is part of the transaction', async () => {
  async function background(transaction) {
    await using clone = transaction.dependentClone('BlockCommitUntilComplete');
    await sleep(10);
    {
      await using scope = new TransactionScope(clone);
      current().enlist(recorder(log));
      scope.complete();
    }
    clone.complete();
  }
  await run(() => void background(current()));
  expect(log).toEqual(['db commit']);
});

test('a committable transaction commits once, and rolls back if only disposed', async () => {
  for (const commit of [true, false]) {
    await using transaction = new CommittableTransaction();
    expect(transaction.createdAt.getTime()).toBeLessThanOrEqual(Date.now());
    transaction.enlist(recorder(log));
    if (!commit) continue;
    await transaction.commit();
    for (const late of [transaction.commit(), transaction.rollback()])
      await expect(late).rejects.toEqual(code('TRANSACTION_ENDED'));
  }
  expect(log).toEqual(['db commit', 'db rollback']);
});

test('retry reruns only a root, only after a conflict, and only so often', async () => {
  const attempts = async (retryable, open = (work) => work()) => {
    let count = 0;
    const work = () => ++count && current().enlist(recorder(log, 'db', { retryable })) && fail();
    await expect(open(() => run(work, { retry: { attempts: 3 } }))).rejects.toThrow('boom');
    return count;
  };
  expect([await attempts(true), await attempts(false), await attempts(true, run)]).toEqual([3, 1, 1]);
  await expect(run(current, { retry: { attempts: 0 } })).rejects.toThrow(RangeError);
});

test('diagnostics follow each attempt', async () => {
  const listeners = ['begin', 'enlist', 'end', 'retry'].map((name) =>
    listen(name, ({ transaction }) => log.push(`${name} ${transaction.status}`)),
  );
  await run(() => log.length < 3 && current().enlist(recorder([], 'db', { retryable: true })) && fail(), {
    retry: { attempts: 2 },
  });
  for (const listener of listeners) listener[Symbol.dispose]();
  expect(log).toEqual([
    'begin Active',
    'enlist Active',
    'end Aborted',
    'retry Aborted',
    'begin Active',
    'end Committed',
  ]);
});

test('a commit waits for a savepoint that is still being undone', async () => {
  const manager = recorder(log, 'db', {
    savepoint: () => ({ rollback: () => sleep(20).then(note('undone')) }),
  });
  await run(async () => {
    run(() => current().enlist(manager) && fail(), { option: 'Nested' }).catch(() => {});
    await sleep(1);
  });
  expect(log).toEqual(['undone', 'db commit']);
});
