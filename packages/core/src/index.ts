export {
  InvalidOperationError,
  TransactionAbortedError,
  TransactionError,
  type TransactionErrorCode,
  TransactionInDoubtError,
  TransactionPromotionError,
} from './errors';
export {
  DependentCloneOption,
  IsolationLevel,
  type RetryOptions,
  type RunOptions,
  type TransactionOptions,
  TransactionScopeOption,
  TransactionStatus,
} from './options';
export type {
  Coordinator,
  Resource,
  ResourceManager,
  Savepoint,
  VolatileParticipant,
  Vote,
} from './resource-manager';
export { CommittableTransaction, type DependentTransaction, Transaction } from './transaction';
export { TransactionManager } from './transaction-manager';
export { TransactionScope } from './transaction-scope';
export { Transactional } from './transactional';
