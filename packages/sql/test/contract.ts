import {
  Transaction,
  TransactionAbortedError,
  TransactionInDoubtError,
  TransactionScope,
} from 'transaction-scope';
import { COMMIT, startProxy } from '../../test-support/src/tcp-proxy';
import { barrier, fail, failureOf, gate } from '../../test-support/src/promises';
import { useFastStallClock } from './stall-clock';

/** What every database adapter must do. `db` is the adapter's fixture. */
export function contract(db) {
  const { run } = TransactionScope;
  const { own } = db;
  const nested = (work) => run(work, { option: 'Nested' });
  const ifCancels = db.lacks?.('cancel') ? test.skip : test;

  test('RequiresNew and Suppress survive the outer rollback', async () => {
    {
      await using _scope = new TransactionScope();
      await db.insert(1);
      await run(() => db.insert(2), { option: 'RequiresNew' });
      await run(() => db.insert(3), { option: 'Suppress' });
      await run(() => db.insert(4));
    }
    expect(await db.stored()).toEqual([2, 3]);
  });

  test('50 concurrent scopes on a pool of 5 each keep their own outcome', async () => {
    const ids = Array.from({ length: 50 }, (_, i) => i);
    await Promise.all(
      ids.map(async (id) => {
        await using scope = new TransactionScope();
        await db.insert(id);
        if (id % 2) scope.complete();
      }),
    );
    expect(await db.stored()).toEqual(ids.filter((id) => id % 2));
  });

  test('an onCommit callback can query, even on a pool of one', async () => {
    const pool = await db.openPool({ max: 1 });
    await run(async () => {
      await db.insert(1, pool);
      Transaction.current.onCommit(() => db.insert(2, pool));
    });
    expect(await db.stored()).toEqual([1, 2]);
  });

  test('a connection lost during COMMIT is in doubt if the server cannot be asked, and is not retried', async () => {
    await using proxy = await startProxy(db.url);
    proxy.trap = { match: COMMIT, when: 'after' };
    const pool = await db.openPool({ url: proxy.url, resolveDoubt: false });
    const seen = [];
    const work = () => {
      Transaction.current.onCommit(() => seen.push('commit'));
      Transaction.current.onRollback(() => seen.push('rollback'));
      Transaction.current.onCompleted((status) => seen.push(status));
      return db.insert(1, pool);
    };
    await expect(run(work, { retry: { attempts: 3 } })).rejects.toThrow(TransactionInDoubtError);
    expect(seen).toEqual(['InDoubt']);
    expect(await db.stored()).toEqual([1]);
  });

  test('a scope that times out waiting for a connection does not keep it', async () => {
    const pool = await db.openPool({ max: 1 });
    const { open, opened } = gate();
    const holder = run(() => db.insert(3, pool).then(() => opened));
    await expect(run(() => db.insert(1, pool), { timeout: 20 })).rejects.toMatchObject({
      code: 'TRANSACTION_TIMEOUT',
    });
    open();
    await holder;
    await db.insert(2, pool);
    expect(await db.stored()).toEqual([2, 3]);
  });

  test.each(['RequiresNew', 'Suppress'])('pool starvation through %s is named', async (option) => {
    const pool = await db.openPool({ max: 2 });
    const both = barrier(2);
    const outer = (id) =>
      run(async () => {
        await db.insert(id, pool);
        await both();
        await run(() => db.insert(id + 10, pool), { option });
      });
    const results = await Promise.allSettled([outer(1), outer(2)]);
    expect(results.map((result) => result.reason?.code).sort()).toEqual(['POOL_STARVED', undefined]);
    expect(await db.stored()).toHaveLength(2);
  });

  test('a participant’s write while preparing is part of the transaction', async () => {
    const work = (id, vote) => () =>
      Transaction.current.enlistVolatile({ prepare: () => db.insert(id).then(() => vote) });
    await run(work(1, 'prepared'));
    await expect(run(work(2, 'rollback'))).rejects.toThrow(TransactionAbortedError);
    expect(await db.stored()).toEqual([1]);
  });

  test('work that outlives its scope is refused, with the scope’s name and the ways out', async () => {
    const { open, opened } = gate();
    let sibling, timer;
    await expect(async () => {
      await using _scope = new TransactionScope({ name: 'checkout' });
      await db.insert(1);
      sibling = opened.then(() => db.insert(2));
      timer = new Promise((resolve) => setTimeout(() => resolve(opened.then(() => db.insert(3)))));
      await Promise.all([sibling, Promise.reject(new Error('boom'))]);
    }).rejects.toThrow('boom');
    open();
    for (const error of await Promise.all([sibling, timer].map(failureOf))) {
      expect(error.message).toMatch(/"checkout".*Suppress or RequiresNew/);
    }
    expect(await db.stored()).toEqual([]);
  });

  test.each([
    ['Nested scopes', nested],
    ['own transactions', own],
  ])('%s side by side, and a sibling’s write, are ordered', async (_, open) => {
    const write = (id, then) =>
      open((client) =>
        db
          .insert(id, client)
          .then(() => db.insert(id + 10, client))
          .then(then),
      );
    await run(() =>
      Promise.allSettled([write(1, fail), write(2), write(3, fail), db.insert(0).then(() => db.insert(4))]),
    );
    expect(await db.stored()).toEqual([0, 2, 4, 12]);
  });

  test('an outside write awaited inside a savepoint runs, and is never silently undone', async () => {
    await run(() => own(() => db.insert(1)));
    await expect(run(() => own(() => db.insert(2).then(fail)).catch(() => {}))).rejects.toThrow(
      /not its own/,
    );
    expect(await db.stored()).toEqual([1]);
  });

  test('statements at once run in order on one connection, unseen until the commit', async () => {
    const ids = Array.from({ length: 100 }, (_, i) => i);
    const finished = [];
    await run(async () => {
      await Promise.all(ids.map((id) => db.insert(id).then(() => finished.push(id))));
      expect(new Set(await Promise.all([db.backend(), db.backend()])).size).toBe(1);
    });
    expect([finished, await db.stored()]).toEqual([ids, ids]);
  });

  test('a failed statement in a Nested scope or an own transaction leaves the outer one usable', async () => {
    await run(async () => {
      await db.insert(1);
      for (const open of [nested, own]) {
        await expect(
          open((handle) => db.insert(2, handle).then(() => db.insert(1, handle))),
        ).rejects.toMatchObject(db.duplicate);
      }
      await nested(() => db.insert(3));
    });
    await failureOf(run(() => own((handle) => db.insert(4, handle)).then(fail)));
    expect(await db.stored()).toEqual([1, 3]);
  });

  test('the commit awaits statements already issued, and sees their outcome', async () => {
    await run(() => void db.insert(1));
    const failing = run(() => [2, 1].forEach((id) => db.insert(id).catch(() => {})));
    await expect(failing).rejects.toMatchObject({ code: 'TRANSACTION_ABORTED', cause: db.duplicate });
    expect(await db.stored()).toEqual([1]);
  });

  test('a batch that would end the transaction is refused', async () => {
    await expect(
      run(() => db.pool.query('INSERT INTO items VALUES (1); /* */ commit')),
    ).rejects.toMatchObject({ code: 'STATEMENT_REFUSED' });
    expect(await db.stored()).toEqual([]);
  });

  test('a connection killed while the scope is idle aborts it, and is discarded', async () => {
    const pool = await db.openPool({ max: 1 });
    const killed = run(async () => {
      await db.insert(1, pool);
      const aborted = new Promise((resolve) => Transaction.current.onRollback(resolve));
      const backend = await db.backend(pool);
      await Promise.all([aborted, run(() => db.kill(backend), { option: 'Suppress' })]);
      await expect(db.insert(2, pool)).rejects.toThrow(TransactionAbortedError);
    });
    await expect(killed).rejects.toThrow(TransactionAbortedError);
    await db.insert(3, pool);
    expect(await db.stored()).toEqual([3]);
  });

  ifCancels.each([
    ['a timeout', () => ({ timeout: 300 }), 'TRANSACTION_TIMEOUT'],
    ['a signal', () => ({ signal: AbortSignal.timeout(300) }), 'TRANSACTION_ABORTED'],
  ])('%s cancels a statement that waits for a lock, with the pool exhausted', async (_, options, code) => {
    const pool = await db.openPool({ max: 1 });
    await run(async () => {
      await db.insert(9);
      const waiting = run(() => db.insert(1, pool).then(() => db.insert(9, pool)), {
        option: 'RequiresNew',
        ...options(),
      });
      await expect(waiting).rejects.toMatchObject({ code });
      // This would wait for good if the cancelled transaction still held its lock.
      await run(() => db.insert(1, pool), { option: 'Suppress' });
    });
    expect(await db.stored()).toEqual([1, 9]);
  });

  test('a deadlock victim runs no later statement, and retry runs it again', async () => {
    const both = barrier(2);
    const refused = [];
    await Promise.all([db.insert(1), db.insert(2)]);
    const lock = (id) => db.pool.query(`UPDATE items SET id = ${id} WHERE id = ${id}`);
    const work = (id) => async () => {
      await lock(id);
      await both();
      await lock(3 - id).catch(async (error) => {
        refused.push(await failureOf(db.insert(99)));
        throw error;
      });
      await db.insert(id + 10);
    };
    await Promise.all([1, 2].map((id) => run(work(id), { retry: { attempts: 5 } })));
    expect(refused.length).toBeGreaterThan(0);
    expect(await db.stored()).toEqual([1, 2, 11, 12]);
  });

  describe('beside an own transaction that stays idle', () => {
    const clock = useFastStallClock();
    const update = (through, id) => (through.request?.() ?? through).query(`UPDATE items SET id = ${id}`);

    test('a read passes at once, and is no reason to abort', async () => {
      clock.stop();
      const read = () => db.pool.query('SELECT id FROM items');
      await run(() =>
        failureOf(own((handle) => db.insert(1, handle).then(read).then(fail))).then(() => db.insert(2)),
      );
      expect(await db.stored()).toEqual([2]);
    });

    test('another waits its turn', async () => {
      await db.insert(0);
      const order = [];
      const work = (id) =>
        own(async (handle) => {
          await update(handle, id).then(() => order.push(id));
          await clock.pass(8000);
          await update(handle, id).then(() => order.push(id));
        });
      await run(() => Promise.all([work(3), work(4)]));
      expect([order, await db.stored()]).toEqual([[3, 3, 4, 4], [4]]);
    });

    test('a write to its table is never let in, and in the end fails', async () => {
      const work = () => own((handle) => db.insert(1, handle).then(() => update(db.pool, 2)));
      await expect(run(work)).rejects.toMatchObject({ code: 'CONNECTION_BUSY' });
      expect(await db.stored()).toEqual([]);
    });
  });

  test('a pool that is closed in the scope closes after the commit', async () => {
    const pool = await db.openPool({});
    await run(() => db.insert(1, pool).then(() => db.close(pool)));
    expect(await db.stored()).toEqual([1]);
  });

  describe('with savepoints: false', () => {
    beforeEach(() => void db.enlist(db.pool, { savepoints: false }));

    test('a data layer’s transactions join, one at a time, and follow the scope', async () => {
      const both = () => Promise.all([1, 2].map((id) => own((handle) => db.insert(id, handle))));
      await failureOf(run(() => both().then(fail)));
      expect(await db.stored()).toEqual([]);
      await run(() => both().then(() => failureOf(own(fail))));
      expect(await db.stored()).toEqual([1, 2]);
    });

    test('their rollback aborts the scope that they joined, and no more', async () => {
      const rolledBack = (id) => () => failureOf(own((handle) => db.insert(id, handle).then(fail)));
      await expect(run(rolledBack(1))).rejects.toThrow(/had joined it, rolled back/);
      await run(async () => {
        await db.insert(2);
        await expect(nested(rolledBack(3))).rejects.toThrow(/had joined it, rolled back/);
        await db.insert(4);
      });
      expect(await db.stored()).toEqual([2, 4]);
    });
  });
}
