// A process may load this package several times: once for each bundle, from nested node_modules, or after a
// module cache was cleared. Every copy hands out the modules of the first, so that all state exists once.
import { channels } from './diagnostics';
import { InvalidOperationError } from './errors';
import { forEachLoadedModule } from './loaded-modules';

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

function conflictWith(version: string): Error {
  return new InvalidOperationError(
    'UNSUPPORTED',
    `transaction-scope ${VERSION} cannot work beside transaction-scope ${version}, which is loaded too: neither would see the other's transactions. Install one version; \`npm ls transaction-scope\` shows who asks for each.`,
  );
}

/** Throws if a copy is loaded whose scopes and pools this one cannot see. */
export function checkCopies(): void {
  if (rival) throw conflictWith(rival);
}

// 0.1.0 does not register itself. Its adapters set this symbol as they load, and its transactions are announced.
const ADAPTERS_OF_0_1 = Symbol.for('transaction-scope.sandbox');
const BRAND = Symbol.for('transaction-scope.transaction');
let isWatching = false;

if (globals[ADAPTERS_OF_0_1]) {
  rival ??= '0.1.0';
} else if (!(ADAPTERS_OF_0_1 in globals)) {
  Object.defineProperty(globals, ADAPTERS_OF_0_1, {
    configurable: true,
    get: () => undefined,
    set() {
      throw conflictWith('0.1.0');
    },
  });
}

/** Tells a class of transactions from that of 0.1.0. */
export function brand(prototype: object): void {
  Object.defineProperty(prototype, BRAND, { value: true });
}

function noteTransaction(transaction: object | undefined): void {
  if (transaction && !(BRAND in transaction)) rival ??= '0.1.0';
}

const onBegin = (message: unknown): void => noteTransaction((message as { transaction: object }).transaction);

/** For adapters: a scope of 0.1.0 is invisible to them, so their statements would autocommit inside it. */
export function watchForOldScopes(): void {
  if (!isWatching) {
    isWatching = true;
    // In a test runner's realm, a subscriber would keep every finished test file in memory.
    if (channels.begin instanceof Object) channels.begin.subscribe(onBegin);
    forEachLoadedModule(/[\\/]dist[\\/]core[\\/]src[\\/]transaction\.js$/, (exports) => {
      const { stateOf, Transaction } = exports as { stateOf?: unknown; Transaction?: { prototype: object } };
      if (stateOf) noteTransaction(Transaction?.prototype);
    });
  }
  checkCopies();
}
