import { channel } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  Transaction,
  TransactionAbortedError,
  TransactionManager,
  TransactionScope,
} from 'transaction-scope';
import { fail } from '../../test-support/src/promises';
import { code, recorder } from './recorder';

const { run } = TransactionScope;
async function block(work, { option, ...options } = {}) {
  await using scope = new TransactionScope(option, options);
  const result = await work();
  scope.complete();
  return result;
}
const current = () => Transaction.current;

describe.each([
  ['await using', block],
  ['run', run],
])('%s', (_, scope) => {
  test('commits once complete, and rolls back with the block’s own error', async () => {
    const log = [];
    const manager = recorder(log);
    const work = () => current().enlist(manager) && scope(() => current().enlist(manager) && current());
    expect((await scope(work)).status).toBe('Committed');
    await expect(scope(() => work().then(fail))).rejects.toThrow('boom');
    expect(log).toEqual(['db commit', 'db rollback']);
  });

  test.each([
    ['Required', 'new', 'same'],
    ['RequiresNew', 'new', 'new'],
    ['Suppress', 'none', 'none'],
    ['Nested', 'new', 'same'],
    ['Mandatory', 'TRANSACTION_REQUIRED', 'same'],
    ['Never', 'none', 'TRANSACTION_FORBIDDEN'],
    ['Supports', 'none', 'same'],
  ])('%s gives %s alone and %s in a transaction', async (option, alone, inside) => {
    const observe = (outer = current()) =>
      scope(current, { option }).then(
        (seen) => (!seen ? 'none' : seen.id === outer?.id ? 'same' : 'new'),
        (error) => error.code,
      );
    expect([await observe(), await scope(observe)]).toEqual([alone, inside]);
  });

  test('a joined scope’s no vote aborts at once, and the error names it', async () => {
    const root = scope(async () => {
      await scope(fail, { name: 'stock check' }).catch(() => {});
      expect(current().status).toBe('Aborted');
      await expect(scope(current)).rejects.toThrow(TransactionAbortedError);
    });
    await expect(root).rejects.toThrow(/aborted: the scope "stock check"/);
  });

  test('a root that ends while a joined scope is open aborts', async () => {
    let joined;
    await expect(scope(() => void (joined = scope(() => sleep(20))))).rejects.toThrow(/still open/);
    await joined;
  });

  test.each([
    [{ isolationLevel: 'Serializable' }, {}],
    [{ readOnly: false }, { readOnly: true }],
  ])('joining with another %j is refused', async (options, outer) => {
    await scope(() => expect(scope(current, options)).rejects.toEqual(code('OPTION_MISMATCH')), outer);
    await scope(() => scope(() => expect(current()).toMatchObject(options), options), options);
  });

  test.each(['Required', 'Nested', 'Mandatory', 'Supports'])(
    'a readOnly %s scope joins a transaction that writes',
    (option) =>
      scope(async () => {
        expect(await scope(current, { option, readOnly: true })).toMatchObject({
          id: current().id,
          readOnly: false,
        });
      }),
  );

  test('fake timers drive a scope’s own timeout, and leave the default one alone', async () => {
    jest.useFakeTimers();
    try {
      const wait = () => new Promise((resolve) => setTimeout(resolve, 100_000));
      const outcomes = Promise.allSettled([scope(wait), scope(wait, { timeout: 50_000 })]);
      await jest.runAllTimersAsync();
      expect((await outcomes).map((it) => it.reason?.code)).toEqual([undefined, 'TRANSACTION_TIMEOUT']);
    } finally {
      jest.useRealTimers();
    }
  });

  test('a timeout or signal aborts, from a root or a joined scope', async () => {
    const wait = () =>
      Promise.race([
        once(current().signal, 'abort'),
        sleep(5000, 0, { signal: current().signal }).catch(() => {}),
      ]);
    for (const open of [(options) => scope(wait, options), (options) => scope(() => scope(wait, options))]) {
      await expect(open({ timeout: 5 })).rejects.toEqual(code('TRANSACTION_TIMEOUT'));
      await expect(open({ signal: AbortSignal.timeout(5) })).rejects.toMatchObject({
        cause: { name: 'TimeoutError' },
      });
      await expect(open({ signal: AbortSignal.abort('gone') })).rejects.toMatchObject({ cause: 'gone' });
    }
  });

  test.each([Infinity, 2 ** 31 + 5])('a timeout of %d is not cut short', async (timeout) => {
    expect((await scope(() => sleep(10).then(current), { timeout })).status).toBe('Committed');
  });

  test('late work can go on only through Suppress or RequiresNew', async () => {
    const late = () =>
      Promise.allSettled(['Required', 'Suppress', 'RequiresNew'].map((option) => scope(current, { option })));
    let resume;
    const { results } = await scope(() => ({
      results: new Promise((resolve) => (resume = resolve)).then(late),
    }));
    resume();
    expect((await results).map((it) => it.reason?.code ?? it.value?.status)).toEqual([
      'SCOPE_ENDED',
      undefined,
      'Committed',
    ]);
  });

  test.each([
    [{ timeout: 0 }, RangeError],
    [{ timeout: NaN }, RangeError],
    [{ timeout: '5' }, TypeError],
    [{ isolationLevel: 'Serializable; DROP TABLE x' }, RangeError],
    [{ isolationLevel: 'toString' }, RangeError],
    [{ option: 'Maybe' }, RangeError],
    [{ readOnly: 1 }, TypeError],
    [{ name: 1 }, TypeError],
    [{ signal: {} }, TypeError],
    [{ timeOut: 5 }, TypeError],
  ])('%j is rejected', (options, kind) => expect(scope(current, options)).rejects.toThrow(kind));
});

test('complete() comes once and last, and a second disposal does nothing', async () => {
  const scope = new TransactionScope();
  scope.complete();
  expect(() => scope.complete()).toThrow(code('SCOPE_COMPLETED'));
  expect(current).toThrow(code('SCOPE_COMPLETED'));
  await scope[Symbol.asyncDispose]();
  await scope[Symbol.asyncDispose]();
  expect(() => scope.complete()).toThrow(code('SCOPE_ENDED'));
});

test('an unnamed scope that votes no is named by its place', async () => {
  async function reserveStock() {
    await using _scope = new TransactionScope();
  }
  await expect(run(reserveStock)).rejects.toThrow(/reserveStock \(.*scope\.test\.ts/);
});

test('TransactionManager sets and checks the defaults', async () => {
  expect({ ...TransactionManager }).toEqual({ defaultTimeout: 60_000, defaultIsolationLevel: undefined });
  expect(() => (TransactionManager.defaultTimeout = -1)).toThrow(RangeError);
  Object.assign(TransactionManager, { defaultTimeout: 1, defaultIsolationLevel: 'Snapshot' });
  const running = run(() => sleep(30, expect(current().isolationLevel).toBe('Snapshot')));
  Object.assign(TransactionManager, { defaultTimeout: 60_000, defaultIsolationLevel: undefined });
  await expect(running).rejects.toEqual(code('TRANSACTION_TIMEOUT'));
});

test.each([false, true])(
  'Nested scopes can be 20,000 deep (the outermost of them fails: %s)',
  async (fails) => {
    const log = [];
    let committed = 0;
    const nested = (work) => run(work, { option: 'Nested' });
    async function descend(depth, atBottom) {
      await null;
      current().onCommit(() => committed++);
      return depth > 1 ? nested(() => descend(depth - 1, atBottom)) : atBottom();
    }
    const savepoint = () => ({ release: async () => {}, rollback: async () => void log.push('undone') });
    const manager = { name: 'db', open: () => ({ savepoint, commit: async () => {}, rollback: fail }) };
    await run(() =>
      nested((outermost = current()) =>
        descend(20_000, async () => (current().enlist(manager), fails && outermost.rollback())),
      ).catch((error) => log.push(error.code)),
    );
    expect([committed, log]).toEqual(fails ? [0, ['undone', 'TRANSACTION_ABORTED']] : [20_000, []]);
  },
);

test('a callback that fails with nobody subscribed is a warning, and the commit stands', async () => {
  const later = jest.fn();
  // Other test files in this process may have subscribed.
  const errors = Object.defineProperty(channel('transaction-scope:error'), 'hasSubscribers', {
    value: false,
    configurable: true,
  });
  const warn = jest.spyOn(process, 'emitWarning').mockImplementation((warning) => {
    // As Node does with an error of Jest's realm, but without printing.
    if (typeof warning !== 'string')
      throw new TypeError('The "warning" argument must be a string or an Error');
  });
  await run(() => [fail, later].forEach((callback) => current().onCommit(callback)));
  expect([later.mock.calls.length, warn.mock.lastCall]).toMatchObject([
    1,
    [expect.stringContaining('boom'), { code: 'CALLBACK_FAILED' }],
  ]);
  warn.mockRestore();
  delete errors.hasSubscribers;
});
