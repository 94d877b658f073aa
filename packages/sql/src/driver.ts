// What varies: a server's SQL (`Dialect`), a client library (`Driver`) and a pool (`Pool`).
// `N` is the library's own connection object.
import type { IsolationLevel } from '../../core/src/internal';
import type { FindHandle } from './adoption';
import type { DataSource } from './data-source';

export interface Modes {
  readonly isolationLevel?: IsolationLevel | undefined;
  readonly readOnly?: boolean | undefined;
}

/** Transaction control: what a data layer asks for, or what the session sends. */
export type Command =
  | {
      kind: 'begin';
      modes: Modes;
      /** Whether the server counts a second BEGIN. */ nests?: boolean;
      name?: string | undefined;
    }
  | { kind: 'setModes'; modes: Modes }
  | { kind: 'commit' | 'rollback' }
  | { kind: 'savepoint' | 'release' | 'rollbackTo'; name: string }
  | { kind: 'prepare'; name: string; /** SQL that goes just before it. */ after: string };

export interface SettingChange {
  /** Absent where the text does not show it, or there are many. */
  readonly name: string | undefined;
  /** Whether it ends with the transaction. */
  readonly local: boolean;
}

/** What a statement does to its connection, as far as its text shows. */
export interface Effects {
  readonly kind: 'effects';
  readonly settings: readonly SettingChange[];
  readonly locks: readonly LockChange[];
  readonly atCommit: readonly CommitAction[];
  /** It asks for notifications. */
  readonly listens: boolean;
  /** Present if it asks the session for a generated id. Rejects if the answer may be another handle's. */
  readonly guardIds?: ((query: Query, past: readonly PastStatement[]) => Promise<void>) | undefined;
  /** For a text whose meaning depends on the session: gives its real effects, or throws as `parse` does. */
  readonly verify?: ((query: Query) => Promise<Effects>) | undefined;
}

export interface PastStatement {
  readonly text: string | undefined;
  /** Whether it came through the same handle as the one that is about to run. */
  readonly isOwn: boolean;
}

/** A lock that the application names. 'pass' takes it for no longer than the transaction. */
export interface LockChange {
  readonly action: 'hold' | 'pass' | 'unlock';
  /** Absent for all of them. */
  readonly key: string | undefined;
  readonly shared: boolean;
}

/** What a real COMMIT would do, such as dropping a temporary table. */
export interface CommitAction {
  /** At every commit from now on, and not only at the next. */
  readonly repeats: boolean;
  /** Also ahead of the transaction's first statement, for the work that came before it. */
  readonly precedes?: boolean;
  readonly run: (query: Query) => Promise<void>;
}

export interface LockJudge {
  /** Whether a statement might have waited, on a connection of its own, for whoever ran the others. */
  judge(
    text: string | undefined,
    ownersTexts: ReadonlySet<string | undefined>,
  ): Promise<{ isRead: boolean; conflict: string | undefined }>;
  /** Whether earlier judgements have shown that nothing behind its names, such as a view, takes a lock. */
  hasCleared(text: string): boolean;
}

export interface LocksSql {
  /** Whether the text itself takes no lock and changes nothing. */
  onlyReads(text: string): boolean;
  /** Whether it would, if the functions that it calls do. */
  looksLikeRead?(text: string): boolean;
  /** Whether it could change settings unseen, or keep even readers out of a table. */
  mayAffectReads?(text: string): boolean;
  /** Keeps the named locks that are held now until the transaction ends, if it has written or `text` may. Gives whether it did. */
  pin(query: Query, text: string, held: readonly LockChange[]): Promise<boolean>;
  /** Whether `pin` takes them for the session, so that only closing the connection lets them go. */
  readonly pinsUntilClosed?: boolean;
  /** One for each session, so that it can remember what it has asked the server. */
  createJudge(query: Query): LockJudge;
}

/** Runs SQL of the library's own, and gives the rows as text. */
export type Query = (text: string, values?: unknown[]) => Promise<(string | null)[][]>;

export interface Dialect {
  /** Whether the server refuses all work after an error, until a rollback. */
  readonly errorAbortsTransaction: boolean;
  /** Gives nothing for an ordinary statement. Throws for transaction control that cannot become a savepoint. */
  parse(text: string, values?: unknown): Command | Effects | undefined;
  /** Empty if there is nothing to send. Throws for what the server cannot do. */
  render(command: Command): string[];
  /** 'ended': the server has rolled back, and is closing the session. 'unknown': any error that is not the server's own. */
  classify(error: unknown): 'conflict' | 'rejected' | 'ended' | 'unknown';
  satisfies(actual: IsolationLevel, asked: IsolationLevel): boolean;
  readonly locks: LocksSql;
  /** For a server whose default level the driver does not know. */
  readIsolationLevel?(query: Query): Promise<IsolationLevel>;
  /** A dialect has one of these two: it asks the server, or guesses from each statement. */
  hasWritten?(query: Query): Promise<boolean>;
  mayWrite?(text: string): boolean;
  /** Without it, pools share a connection only if they are set up alike. */
  readonly settings?: SettingsSql;
  readonly twoPhase: TwoPhaseSql;
  /** Without it, a COMMIT that gets no answer stays in doubt. */
  readonly outcomes?: OutcomesSql;
}

/** Names a transaction, and the server that it ran on. */
export interface Receipt {
  readonly id: string;
  readonly server: string;
}

export interface OutcomesSql {
  /** Gives the transaction's id, or null while it has written nothing. */
  readonly idQuery: string;
  /** Gives that, the backend's id, and the `server` of a receipt. */
  readonly receiptQuery: string;
  cannotWrite(text: string): boolean;
  /** Whether it takes over the connection, so that nothing can follow it. */
  takesOver(text: string): boolean;
  /** Whether a commit has to be confirmed by another server. */
  hasStandbys(query: Query): Promise<boolean>;
  /** Gives nothing if it is too early to say, and 'InDoubt' if this server's word cannot be taken. */
  ask(query: Query, receipt: Receipt): Promise<'Committed' | 'Aborted' | 'InDoubt' | undefined>;
}

/** What a pool's set-up makes of a connection. */
export interface Baseline {
  /** Equal for the same user in the same database of the same server. */
  readonly identity: string | undefined;
  readonly values: ReadonlyMap<string, string>;
  /** The settings that the pool chose, as against the server's defaults. */
  readonly chosen: ReadonlySet<string>;
}

export interface SettingsSql {
  /** Whether the rollback of a savepoint undoes the changes made since. */
  readonly followSavepoints: boolean;
  /** The settings that a pool's set-up names. Gives nothing if it does more than set them. */
  namesInSetUp(text: string): string[] | undefined;
  /** Gives the reason instead, on a server that cannot list its settings. */
  readBaseline(query: Query, names: string[], startupOptions: string): Promise<Baseline | string>;
  /** Whether pools that differ in it cannot be in one transaction. */
  isFixedAtBegin(name: string): boolean;
  /** Whether the text leaves it to a later one to fix what the transaction sees. */
  takesNoSnapshot(text: string): boolean;
  /** With `isEarly`, only such texts have run, and this must be one too. */
  read(query: Query, names: string[], isEarly: boolean): Promise<(string | null)[]>;
  /** Sets the values for the rest of the transaction, and gives those that they replace. Null resets. */
  swap(query: Query, names: string[], values: (string | null)[]): Promise<(string | null)[]>;
}

/** All that two-phase commit knows of a server. */
export interface TwoPhaseSql {
  /** Goes before the name of the decision table. */
  readonly prefix: string;
  /** Whether a rollback would undo a write to the table, on a server where that need not be so. */
  isTransactional?(query: Query, table: string): Promise<boolean>;
  /** Follows a table's name, in a read that passes over rows which are not committed yet. */
  readonly committedOnly: string;
  /** Runs `insert` as `user`, in a transaction that will survive a crash, and that ends if it idles for `timeout`. */
  decide(insert: string, user: string, timeout: number): string;
  /** Waits until what has been committed would survive a failover. */
  awaitDurability?(query: Query): Promise<void>;
  /** Tries `insert` in a transaction that is rolled back, and waits no longer than `ms` for a lock. */
  tryInsert(insert: string, ms: number): string;
  explain(error: unknown): 'duplicate' | 'locked' | 'finished' | 'denied' | undefined;
  /** For a server that prepares only through the X/Open XA interface. */
  readonly xa?: XaSql;
  /** Absent where SQL cannot prepare a transaction. */
  readonly prepared?: {
    /** Gives who the connection acts as, and what must be done before the server can prepare, if anything. */
    check(query: Query): Promise<{ user: string; remedy: string | undefined }>;
    readonly list: string;
    /** Only its owner can finish a prepared transaction, so this makes `user` that. */
    actAs(user: string): string;
    finish(query: Query, id: string, commit: boolean): Promise<unknown>;
    /** Switches role for it, unless a pooler stands between, which would lend that role to others. */
    finishAsOwner(query: Query, id: string, commit: boolean, backendId: unknown): Promise<void>;
  };
}

export interface Xid {
  readonly format: number;
  readonly global: Buffer;
  readonly branch: Buffer;
}

export interface XaReply {
  /** As the XA standard numbers them. */
  readonly status: number;
  readonly message: string;
  /** The cookie of `start`. */
  readonly data: Buffer;
}

/** The calls of one connection that is in no transaction itself. */
export interface XaCalls {
  start(xid: Xid, seconds: number): Promise<XaReply>;
  end(xid: Xid, hasFailed: boolean): Promise<XaReply>;
  commit(xid: Xid, isAlone: boolean): Promise<XaReply>;
  call(verb: 'prepare' | 'rollback' | 'forget', xid: Xid): Promise<XaReply>;
  /** Every prepared branch of the server, unless the list may have been cut short. */
  recover(): Promise<{ xids: Xid[]; isComplete: boolean }>;
}

export interface XaSql {
  open(query: Query): XaCalls;
  /** The step of the server's set-up whose lack gives this error. It may carry an XA `status`. */
  remedyFor(error: unknown): string | undefined;
}

/** A transaction that is begun and ended from outside the connection that does its work. It has no savepoints. */
export interface Branch {
  /** Gives the token by which a connection joins it. */
  start(): Promise<Buffer>;
  /** Its work is done. */
  end(): Promise<void>;
  prepare(): Promise<void>;
  /** With no prepare. Settles as `Resource.commit` does. */
  commitAlone(): Promise<void>;
  /** Rolls it back, unless it may have been prepared. Never rejects. */
  abandon(): Promise<void>;
}

export interface Driver<N> {
  readonly dialect: Dialect;
  attach(native: N, pool: Pool<N>, observer: ConnectionObserver): Connection<N>;
  /** An object that passes for a connection, and sends each call through the handle that `find` gives. */
  createProxy(find: FindHandle<N>, source: DataSource<N>): N;
  /** For `onBegin`, where a connection takes only callbacks. */
  withPromises?(connection: N): unknown;
}

/** How a connection tells its session what the server says. */
export interface ConnectionObserver {
  onError(error: Error): void;
  /** The server has no open transaction. */
  onIdle(cause?: Error): void;
  /** The running statement has begun a transaction and not ended it, so its work cannot be kept. */
  onUnfinished(error: Error): void;
  /** The connection cannot be trusted any more. A `TransactionInDoubtError` says that work on it may have been committed. */
  onLost(error: Error): void;
}

export const UNOBSERVED: ConnectionObserver = { onError() {}, onIdle() {}, onUnfinished() {}, onLost() {} };

/** A physical connection, while one transaction holds it. It keeps none of that transaction's state. */
export interface Connection<N> {
  readonly native: N;
  readonly query: Query;
  readonly defaultIsolationLevel?: IsolationLevel;
  /** Whether a statement that `pipelines` may be sent while others of its kind run. */
  readonly canPipeline?: boolean;
  readonly backendId?: unknown;
  /** Has it find out what `receipt` and `hasDoneNothing` say, behind other statements. */
  keepReceipt?(readOnly: boolean): void;
  /** Called after the last statement. Gives a step to run before the COMMIT, if it has put that off for too long. */
  catchUp?(): (() => Promise<unknown>) | undefined;
  /** Has it do its work in `branch`, in place of a transaction of its own. */
  join?(branch: Branch): void;
  readonly receipt?: Receipt | undefined;
  /** Whether it is certain that a commit would change nothing. */
  readonly hasDoneNothing?: boolean;
  /**
   * For a commit or a prepare, rejects with `TransactionAbortedError` if that has not happened, and with
   * `TransactionInDoubtError` if it has but is not as durable as it was meant to be.
   */
  control(command: Command): Promise<void>;
  /** Has the commands travel ahead of whatever is sent next, which must not run if one of them fails. */
  prepend?(commands: Command[]): void;
  /** Readies it for the statements of a pool that shares it. `sample` is one of that pool's own connections. */
  use(pool: Pool<N>, sample: N | undefined): Promise<void> | undefined;
  /** `onBegin` has run, or been cut short. What it has told the session must not reach the connection's next borrower. */
  forgetOpening?(): void;
  /** Asks the server to stop the running statement. Resolves once the request cannot hit a later one. */
  cancel(): Promise<void>;
  /** Closes it, which fails whatever runs on it. */
  destroy(): void;
  /** Undoes what the driver did to it, and says whether it can be lent again. */
  detach(done: (reusable: boolean) => void): void;
}

/** One call of the driver, waiting for its turn on the connection. */
export interface Statement<N> {
  /** Absent where there is none to read, as for a bulk load. */
  readonly text: string | undefined;
  readonly pipelines?: boolean;
  /** Calls `done` once, never synchronously, when the connection is free again. */
  run(connection: Connection<N>, done: (error?: Error) => void): void;
  /** Answers the caller: after `run` is done, or instead of it. */
  settle(error: Error | undefined): void;
  /** For a cursor or stream that is waiting for its user, a number that changes as it makes progress. */
  readonly stall?: (() => number | undefined) | undefined;
  /** Ends a cursor or stream early. Later reads fail with `reason`. */
  close?(reason: Error): void;
}

export interface Pool<N> {
  readonly name: string;
  readonly max: number;
  /** Equal for pools that log in to one server as one user. If absent, a connection is looked at. */
  readonly address?: string | undefined;
  /** The copy of the client library that its connections come from. */
  readonly library?: unknown;
  /** What `onBegin` is given, if not a proxy. */
  readonly client?: unknown;
  /** The application's own way of opening sockets. */
  readonly connector?: unknown;
  /** Whether the application has code that runs on each new connection, and each time one is lent. */
  readonly hooks?: { readonly onCreate: boolean; readonly onAcquire: boolean };
  /** Whether closing it cuts off the connections that it has lent. */
  readonly closesAtOnce?: boolean;
  /** A callback, since nothing listens for the connection's errors until it is attached. */
  acquire(done: (error: Error | null | undefined, native: N) => void): void;
  release(native: N, discard: boolean): void;
  /** Opens a connection that does not count against the pool. */
  openApart(): Promise<{ native: N; close(): unknown }>;
}
