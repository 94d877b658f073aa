// The one door to the core, for the public index and for sibling packages.
import { watchForBluebird } from './bluebird';
import { firstCopyOf } from './copies';
import { watchForRxjs } from './lazy/observables';

export { bindScope } from './bind-scope';
export * from './clock';
export {
  applyInContext,
  bindContext,
  awaitInContext,
  Context,
  currentContext,
  inContext,
  runInContext,
} from './context';
export { createSlot } from './flow/slot';
export { checkCopies, firstCopyOf, watchForOldScopes } from './copies';
export { debug, isDebugging } from './debug';
export { channels, report } from './diagnostics';
export * from './errors';
export { unobserved } from './flow/block';
export {
  assignMethod,
  beneath,
  defineMethod,
  intercept,
  interceptByAssignment,
  type Method,
  watchProperty,
} from './intercept';
export { confine } from './lazy/confine';
export { followSubscriptions } from './lazy/observables';
export { watchLoadedModules } from './loaded-modules';
export * from './options';
export type * from './resource-manager';
export { backOff, unableToRetry } from './run';
export { Scope } from './scope';
export {
  CommittableTransaction,
  type DependentTransaction,
  exposeState,
  stateOf,
  Transaction,
} from './transaction';
export { TransactionLocal } from './transaction-local';
export { TransactionManager } from './transaction-manager';
export { TransactionScope } from './transaction-scope';
export { TransactionState } from './transaction-state';
export { Transactional, transactionalOptionsOf } from './transactional';

watchForBluebird();
watchForRxjs();
module.exports = firstCopyOf('core', module.exports);
