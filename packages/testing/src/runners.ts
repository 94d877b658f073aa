// What differs between test runners. Every use of their private parts is here.
import { createRequire } from 'node:module';
import { InvalidOperationError } from '../../core/src/internal';

/** The two hooks of a test runner. */
export interface TestHooks {
  /** The runner's own `beforeEach`. */
  beforeEach(hook: () => void): unknown;
  /** The runner's own `afterEach`. */
  afterEach(hook: () => Promise<void>): unknown;
}

/** What Vitest and node:test give to a hook. */
export interface TestContext {
  readonly fullName?: string;
  onTestFinished?(hook: () => Promise<void>): void;
  after?(hook: () => Promise<void>): void;
}

interface JestState {
  currentDescribeBlock?: { hooks?: { fn: unknown }[] };
}

function isNodeTest(): boolean {
  const { env, versions, execArgv, moduleLoadList } = process as typeof process & {
    moduleLoadList?: string[];
  };
  if (versions.bun ?? versions.deno ?? env.VITEST ?? env.JEST_WORKER_ID) return false;
  return Boolean(
    moduleLoadList?.includes('NativeModule test') || env.NODE_TEST_CONTEXT || execArgv.includes('--test'),
  );
}

export function findHooks(): TestHooks {
  if ('beforeEach' in globalThis) return globalThis as unknown as TestHooks;
  // Under any other runner, the hooks of node:test would be accepted and never run.
  if (!isNodeTest()) {
    throw new TypeError(
      'The test runner has no global hooks. Import them, and call rollbackEachTest({ beforeEach, afterEach }).',
    );
  }
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- other runners cannot load it
  return require('node:test') as TestHooks;
}

/** Jest runs a block's afterEach hooks in the order they were added, so later ones would write for real. */
export function runLastInJest(hook: unknown): void {
  const key = Object.getOwnPropertySymbols(globalThis).find((it) => it.description === 'JEST_STATE_SYMBOL');
  if (!key) return;
  const hooks = (Reflect.get(globalThis, key) as JestState).currentDescribeBlock?.hooks;
  const ours = hooks?.find(({ fn }) => fn === hook);
  if (!hooks)
    throw new InvalidOperationError('UNSUPPORTED', 'rollbackEachTest() does not know this version of Jest.');
  // The hooks that were given may wrap ours, and then their order is their own affair.
  if (!ours) return;
  // Hooks are added only while the file loads, so ours stays last if each is put before it.
  Object.defineProperty(hooks, 'push', {
    value: (added: { fn: unknown }) => hooks.splice(hooks.indexOf(ours), 0, added),
  });
}

/** Mocha runs them in that order too. `context` is the `this` of a hook. */
export function runLastInMocha(context: unknown, hook: unknown): void {
  const hooks = (context as { test?: { parent?: { _afterEach?: { fn: unknown }[] } } } | undefined)?.test
    ?.parent?._afterEach;
  const at = hooks?.findIndex(({ fn }) => fn === hook) ?? -1;
  if (at >= 0) hooks!.push(...hooks!.splice(at, 1));
}

/** Bun has a way to run after every afterEach hook, but does not give it to a hook. */
export function bunsContext(): TestContext | undefined {
  return process.versions.bun ? (createRequire(__filename)('bun:test') as TestContext) : undefined;
}
