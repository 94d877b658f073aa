import { Transaction, TransactionScope } from 'transaction-scope';
import { rollbackEachTest } from 'transaction-scope/testing';
import { fail, failureOf, gate } from '../../test-support/src/promises';

const { run } = TransactionScope;

/** What holds on every database. `db.seen` reads as the test does; `db.stored`, from a second connection. */
export function sandboxContract(db) {
  afterEach(async () => expect(await db.stored()).toEqual([]));

  describe('on any database', () => {
    rollbackEachTest();
    // Each would fail as a duplicate in the next test, had it been kept.
    beforeEach(() => db.insert(0));
    afterEach(() => db.insert(-1));

    test('the test sees its own writes, has no ambient transaction, and outlives a failed statement', async () => {
      await Promise.all([
        db.insert(1),
        expect(db.insert(0)).rejects.toMatchObject(db.duplicate),
        db.insert(2),
      ]);
      expect([Transaction.current, await db.seen(), await db.stored()]).toEqual([undefined, [0, 1, 2], []]);
      await expect(run(() => {}, { option: 'Mandatory' })).rejects.toMatchObject({
        code: 'TRANSACTION_REQUIRED',
      });
    });

    test('scopes commit, roll back and call back as they would for real', async () => {
      const events = [];
      async function work(id, completes) {
        await using scope = new TransactionScope();
        Transaction.current.onCommit(() => db.insert(id + 10).then(() => events.push(`commit ${id}`)));
        Transaction.current.onRollback(() => events.push(`rollback ${id}`));
        await db.insert(id);
        await failureOf(run(() => db.insert(id + 20).then(fail), { option: 'Nested' }));
        if (completes) scope.complete();
      }
      await work(1, true);
      await work(2, false);
      await expect(run(() => work(3, false))).rejects.toMatchObject({ code: 'TRANSACTION_ABORTED' });
      expect([events, await db.seen()]).toEqual([
        ['commit 1', 'rollback 2', 'rollback 3'],
        [0, 1, 11],
      ]);
    });

    test('concurrent scopes and own transactions each keep their own outcome', async () => {
      const write = (id) => (through) =>
        db
          .insert(id, through)
          .then(() => db.insert(id + 10, through))
          .then(id % 2 ? null : fail);
      await Promise.allSettled([
        run(write(1)),
        db.own(write(2)),
        run(write(4)),
        db.insert(6),
        db.own(write(3)),
        run(write(5)),
      ]);
      expect(await db.seen()).toEqual([0, 1, 3, 5, 6, 11, 13, 15]);
    });

    test('a read beside an own transaction that rolls back does no harm', async () => {
      await expect(db.own((own) => db.insert(1, own).then(db.seen).then(fail))).rejects.toThrow('boom');
      expect(await db.seen()).toEqual([0]);
    });

    test('an own transaction from outside a scope is refused inside it, as it is for real', async () => {
      const inside = db.own((own) => run(() => db.insert(1, own)));
      await expect(inside).rejects.toMatchObject({ code: 'CONNECTION_UNAVAILABLE' });
    });

    test.each(['RequiresNew', 'Suppress'])(
      '%s fails alone, and is undone with a scope that had used the database',
      async (option) => {
        const apart = (id) => run(() => db.insert(id), { option });
        await run(() =>
          db
            .insert(1)
            .then(() => failureOf(apart(0)))
            .then(() => apart(2)),
        );
        await failureOf(
          run(() =>
            apart(3)
              .then(() => db.insert(4))
              .then(() => apart(5))
              .then(fail),
          ),
        );
        expect(await db.seen()).toEqual([0, 1, 2, 3]);
      },
    );
  });

  test('a scope that a test leaves open cannot write afterwards', async () => {
    const hooks = {};
    rollbackEachTest({
      beforeEach: (hook) => (hooks.before = hook),
      afterEach: (hook) => (hooks.after = hook),
    });
    const [written, resumed] = [gate(), gate()];
    hooks.before();
    const work = () =>
      db
        .insert(1)
        .then(written.open)
        .then(() => resumed.opened)
        .then(() => db.insert(2));
    const outcomes = [work, () => resumed.opened.then(() => db.insert(3))].map((it) => failureOf(run(it)));
    await written.opened;
    await hooks.after();
    resumed.open();
    for (const error of await Promise.all(outcomes)) expect(error.message).toMatch(/the test has ended/);
  });
}
