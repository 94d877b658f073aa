import type { Transaction } from './transaction';

/**
 * Something durable that takes part in transactions, such as a connection pool.
 * @example const resource = Transaction.current?.enlist(manager);
 */
export interface ResourceManager<R extends Resource = Resource> {
  /** Shown in errors. */
  readonly name: string;
  /** Called once for each root transaction, at its first `enlist`. */
  open(transaction: Transaction): R;
  /** Several writers can commit only if their managers all have the same one. */
  readonly coordinator?: Coordinator | undefined;
}

/** Commits several resources as one. */
export interface Coordinator {
  /** Replaces each writer's own `commit`, and settles as `Resource.commit` does. */
  commit(writers: ReadonlyMap<ResourceManager, Resource>, transaction: Transaction): Promise<void>;
}

/** Work that ends in one of two ways: a `Resource`'s, or a `Savepoint`'s. */
export interface PendingWork {
  /** Waits for work already issued, before anything commits. Rejecting aborts. */
  flush?(): Promise<void> | undefined;
  /**
   * Undoes the work. It may be called during `flush`, and follows a `commit` that rejected.
   * Rejecting with `TransactionInDoubtError` makes that the outcome.
   */
  rollback(reason: Error): Promise<void>;
}

/** One resource manager's share of one transaction. */
export interface Resource extends PendingWork {
  /** Rejects with `TransactionInDoubtError` if the outcome is unknown. Any other rejection means it aborted. */
  commit(): Promise<void>;
  /** Asked when a transaction has several resources. Without it, the resource counts as a writer. */
  hasWritten?(): Promise<boolean>;
  /** Called at the first `enlist` inside each `Nested` scope, outermost first. Without it, that is refused. */
  savepoint?(nested: Transaction): Savepoint;
  /** Called when the timeout or signal fires during `commit`, which still decides the outcome. */
  interrupt?(reason?: Error): void;
  /** True while work that was issued has not finished. */
  readonly busy?: boolean;
  /** True after a conflict that running the whole transaction again may resolve. */
  readonly retryable?: boolean;
}

/** One resource's share of a `Nested` scope. If either way of ending it fails, the whole transaction aborts. */
export interface Savepoint extends PendingWork {
  /** Makes the work part of the enclosing transaction. */
  release(): Promise<void>;
}

/** After 'readOnly' or 'rollback', a participant is told nothing more. */
export type Vote = 'prepared' | 'readOnly' | 'rollback';

/**
 * In-memory state that follows a transaction's outcome.
 * @example transaction.enlistVolatile({ prepare: () => validate(), commit: () => publish() });
 */
export interface VolatileParticipant {
  /** Runs inside the transaction, so it may write or enlist others. No result is a yes; throwing is a no. */
  prepare?(): Vote | void | Promise<Vote | void>;
  /** Called once the transaction has committed. */
  commit?(): unknown;
  /** Called once it has rolled back. */
  rollback?(): unknown;
  /** Called when its outcome cannot be learned. */
  inDoubt?(): unknown;
  /** Replaces `prepare` and `commit` for the sole participant, and decides as `Resource.commit` does. */
  singlePhaseCommit?(): unknown;
}
