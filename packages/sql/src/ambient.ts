// Where a statement goes: to its scope's transaction, to a test's sandbox, or straight to the driver.
import { type Context, runInContext, stateOf, type Transaction } from '../../core/src/internal';
import { activeSandbox } from './sandbox';

const inScope = (context: Context | undefined): boolean => Boolean(context?.transaction ?? context?.lost);
const sandboxed = (context: Context | undefined): Transaction | undefined =>
  activeSandbox && context !== activeSandbox.exempt ? activeSandbox.transaction : undefined;

/** False where statements go straight to the driver. Never throws. */
export function isEnlisting(context: Context | undefined): boolean {
  return inScope(context) || sandboxed(context) !== undefined;
}

/** The transaction for a statement issued in `context`. Throws where running it would be wrong. */
export function transactionAt(context: Context | undefined): Transaction | undefined {
  return inScope(context) ? context!.use() : sandboxed(context);
}

/** The transaction for whose lifetime the connections of `transaction` are held. */
export function holderOf(transaction: Transaction): Transaction {
  return activeSandbox?.transaction ?? stateOf(transaction).root.transaction;
}

/** For the drivers' own work: sockets, pool events and connection set-up belong to no scope and no sandbox. */
export function outside<T>(action: () => T): T {
  return runInContext(activeSandbox?.exempt, action);
}
