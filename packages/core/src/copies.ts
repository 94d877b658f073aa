// A process may load this package several times: once for each bundle, from nested node_modules, or after a
// module cache was cleared. Every copy hands out the modules of the first, so that all state exists once.
import { channels } from './diagnostics';
import { InvalidOperationError } from './errors';

const VERSION = '0.2.0';

/** Every release must keep this shape, to be able to name the others. */
interface Registry {
  readonly version: string;
  readonly modules: Map<string, unknown>;
}

const globals = globalThis as Record<symbol, unknown>;
const registry = (globals[Symbol.for('transaction-scope')] ??= {
  version: VERSION,
  modules: new Map(),
}) as Registry;

/** What the packages ask of each other changes only with the minor version. */
const series = (version: string): string => version.split('.', 2).join('.');
const isCompatible = series(registry.version) === series(VERSION);

/** The version of a loaded copy that this one cannot work with. */
let rival = isCompatible ? undefined : registry.version;

/** Ends each module that has state: `module.exports = firstCopyOf('pg', module.exports)`. */
export function firstCopyOf(name: string, own: unknown): unknown {
  if (!isCompatible) return own;
  if (!registry.modules.has(name)) registry.modules.set(name, own);
  return registry.modules.get(name);
}

// 0.1.0 does not register itself. Its adapters leave this symbol, and its transactions are announced.
const ADAPTERS_OF_0_1 = Symbol.for('transaction-scope.sandbox');
const BRAND = Symbol.for('transaction-scope.transaction');
let isWatching = false;

/** Throws if a copy is loaded whose scopes and pools this one cannot see. */
export function checkCopies(): void {
  if (!rival && globals[ADAPTERS_OF_0_1] === undefined) return;
  throw new InvalidOperationError(
    'UNSUPPORTED',
    `transaction-scope ${VERSION} cannot work beside transaction-scope ${rival ?? '0.1.0'}, which is loaded too: neither would see the other's transactions. Install one version; \`npm ls transaction-scope\` shows who asks for each.`,
  );
}

/** Tells a class of transactions from that of 0.1.0. */
export function brand(prototype: object): void {
  Object.defineProperty(prototype, BRAND, { value: true });
}

/** For adapters: a scope of 0.1.0 is invisible to them, so their statements would autocommit inside it. */
export function watchForOldScopes(): void {
  checkCopies();
  const { begin } = channels;
  // In a test runner's realm, a subscriber would keep every finished test file in memory.
  if (isWatching || !(begin instanceof Object)) return;
  isWatching = true;
  begin.subscribe((message) => {
    if (!(BRAND in (message as { transaction: object }).transaction)) rival ??= '0.1.0';
  });
}
