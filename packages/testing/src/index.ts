import { firstCopyOf, InvalidOperationError } from '../../core/src/internal';
import { router } from '../../sql/src/internal';
import {
  bunsContext,
  findHooks,
  runLastInJest,
  runLastInMocha,
  type TestContext,
  type TestHooks,
} from './runners';
import { SandboxRouter } from './sandbox-router';

export type { TestHooks };

/**
 * Undoes whatever each test in this file, or in this `describe`, writes through enlisted pools. Call it before
 * any other hook. `hooks` is needed where the runner has no global hooks, except under node:test.
 * @example rollbackEachTest();
 */
export function rollbackEachTest(hooks: TestHooks = findHooks()): void {
  const { beforeEach, afterEach } = (hooks as Partial<TestHooks> | null) ?? {};
  if (typeof beforeEach !== 'function' || typeof afterEach !== 'function')
    throw new TypeError('rollbackEachTest() needs no argument, or { beforeEach, afterEach }.');
  let close: (() => Promise<void>) | undefined;

  // With a parameter, Jest would pass `done`, and Vitest would read it as a list of fixtures.
  beforeEach(function (this: unknown) {
    runLastInMocha(this, finish);
    // eslint-disable-next-line prefer-rest-params
    const test = (bunsContext() ?? arguments[0] ?? {}) as TestContext;
    // A subtest of node:test is part of its parent.
    if (router instanceof SandboxRouter && router.test && test.fullName?.startsWith(`${router.test} > `))
      return;
    if (router instanceof SandboxRouter) {
      throw new InvalidOperationError(
        'UNSUPPORTED',
        'rollbackEachTest() is already in force. Call it once for a test, and do not run such tests concurrently.',
      );
    }
    const sandbox = new SandboxRouter(test.fullName);
    // These two run after every afterEach hook.
    if (test.onTestFinished) test.onTestFinished(() => sandbox.close());
    else if (test.after) test.after(() => sandbox.close());
    else close = () => sandbox.close();
  });

  const finish = async (): Promise<void> => {
    const closing = close?.();
    close = undefined;
    await closing;
  };
  afterEach(finish);
  runLastInJest(finish);
}

module.exports = firstCopyOf('testing', module.exports);
