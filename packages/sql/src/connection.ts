// What a driver supplies to take part through a `Session`.
import type { IsolationLevel } from '../../core/src/internal';

/** A physical connection, held for one transaction. It begins that transaction at its first use. */
export interface Connection {
  /** The error that has made the server refuse further work, until a savepoint before it is rolled back. */
  readonly failure: Error | undefined;
  createSavepoint(name: string): Promise<void>;
  releaseSavepoint(name: string): Promise<void>;
  /** Undoes the savepoint's work and removes it. */
  rollbackSavepoint(name: string): Promise<void>;
  /** Applies what a data layer's own BEGIN asked for, inside its savepoint. Rejects what cannot be honoured. */
  applyModes(modes: Modes): Promise<void>;
  /** For a sandbox: does what a commit would besides storing, such as checking deferred constraints. */
  imitateCommit?(): Promise<void>;
  hasWritten(): Promise<boolean>;
  /** As `Resource.commit`. */
  commit(): Promise<void>;
  rollback(): Promise<void>;
  /** Asks the server to stop the running statement. Resolves once the request cannot hit a later one. */
  cancel(): Promise<void>;
  /** Whether this is a serialization failure or a deadlock. */
  isConflict(error: unknown): boolean;
  /** Gives the connection back. A broken one is closed, which fails whatever runs on it. */
  release(broken: boolean): void;
}

export interface Modes {
  isolationLevel?: IsolationLevel | undefined;
  readOnly?: boolean | undefined;
}

/** One call of the driver, waiting for its turn on the connection. */
export interface Statement<C extends Connection> {
  /** Calls `done` once, never synchronously, when the connection is free again. */
  run(connection: C, done: (error?: Error) => void): void;
  /** Answers the caller: after `run` is done, or instead of it. */
  settle(error: Error | undefined): void;
  /** A guess from its text, which only a sandbox acts on. */
  seemsToOnlyRead?(): boolean;
  /** For a cursor or stream that is waiting for its user, a number that changes as it makes progress. */
  stall?(): number | undefined;
  /** Ends a cursor or stream early. Later reads fail with `reason`. */
  close?(reason: Error): void;
}

/** What a statement of the data layer's own asks of the transaction. */
export type Control =
  | { kind: 'begin'; modes: Modes; /** Whether the server counts a second BEGIN. */ nests?: boolean }
  | { kind: 'set'; modes: Modes }
  | { kind: 'commit' | 'rollback' }
  | { kind: 'savepoint' | 'release' | 'rollbackTo'; name: string };
