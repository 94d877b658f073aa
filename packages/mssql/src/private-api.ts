// Every use of the private parts of mssql and tedious is in this file.
import type { EventEmitter } from 'node:events';
import { intercept, InvalidOperationError, type Method, nextTick } from '../../core/src/internal';

export type Callback = (error?: Error | null, ...results: unknown[]) => void;

export interface Tedious extends EventEmitter {
  inTransaction: boolean;
  closed: boolean;
  config: { options: { connectionIsolationLevel: number } };
  beginTransaction(done: Callback, name: string, isolationLevel: number): void;
  commitTransaction(done: Callback): void;
  rollbackTransaction(done: Callback): void;
  cancel(): void;
  close(): void;
}

export interface Pool extends EventEmitter {
  config: {
    server: string;
    port?: number;
    user?: string;
    domain?: string;
    database?: string;
    pool?: { max?: number };
    options?: Record<string, unknown>;
    authentication?: { options?: { userName?: string; domain?: string } };
  };
  collation: unknown;
  connect: Method;
  acquire: Method;
  release: Method;
  close: Method;
  request(): Request;
  transaction(): OwnTransaction;
  parent?: undefined;
}

/** A pool, a `sql.Transaction` or a `sql.PreparedStatement`. */
export interface Parent {
  parent?: Parent | undefined;
  statement?: string;
}

export interface Request extends EventEmitter, Parent {
  stream: boolean | null;
  arrayRowMode: boolean | null;
  canceled: boolean;
  batch(text: string): Promise<unknown>;
  resume(): void;
  _paused: boolean;
  _query: Method;
  _execute: Method;
  _bulk: Method;
}

export interface OwnTransaction extends Parent {
  isolationLevel: number;
  acquire: Method;
  release: Method;
  _begin: Method;
  _commit: Method;
  _rollback: Method;
  _acquiredConnection: object | null;
}

export type RequestKind = 'text' | 'procedure' | 'bulk';
const REQUEST_METHODS = { _query: 'text', _execute: 'procedure', _bulk: 'bulk' } as const;
const TRANSACTION_METHODS = { _begin: 'begin', _commit: 'commit', _rollback: 'rollback' } as const;

/** Stands for a connection in mssql's books while the statements go to the transaction's. */
const PLACEHOLDER = {};

export interface Hooks {
  request(request: Request, kind: RequestKind, args: unknown[], original: Method): unknown;
  transaction(
    transaction: OwnTransaction,
    kind: 'begin' | 'commit' | 'rollback',
    args: unknown[],
    original: Method,
  ): unknown;
  /** Says whether the prepared statement belongs to an ambient transaction. */
  prepare(statement: Parent): boolean;
}

const patched = new WeakSet<object>();

/** Patches the classes of the pool's copy of mssql, once. The hooks leave pools that are not enlisted alone. */
export function interceptDriver(pool: Pool, hooks: Hooks): void {
  const requests = Object.getPrototypeOf(pool.request()) as Request;
  if (patched.has(requests)) return;
  const transactions = Object.getPrototypeOf(pool.transaction()) as OwnTransaction;
  const known = (target: object, methods: object): boolean =>
    Object.keys(methods).every((name) => name in target);
  if (
    !known(requests, { ...REQUEST_METHODS, _recordAbortReason: 0 }) ||
    !known(transactions, TRANSACTION_METHODS)
  ) {
    throw new InvalidOperationError(
      'UNSUPPORTED',
      'transaction-scope needs mssql 12.8 or a later 12, with the tedious driver.',
    );
  }
  patched.add(requests);
  for (const [name, kind] of Object.entries(REQUEST_METHODS)) {
    intercept(requests, name as keyof Request, (self, original, args) =>
      hooks.request(self, kind, args, original),
    );
  }
  for (const [name, kind] of Object.entries(TRANSACTION_METHODS)) {
    intercept(transactions, name as keyof OwnTransaction, (self, original, args) =>
      hooks.transaction(self, kind, args, original),
    );
  }
  let base = pool as object;
  while (!Object.hasOwn(base, 'acquire')) base = Object.getPrototypeOf(base) as object;
  for (const lender of [base as Pool, transactions]) {
    intercept(lender, 'acquire', (_, original, args) => {
      const [requester, callback] = args as [Parent | undefined, Callback];
      if (!requester || !('prepared' in requester)) return original(...args);
      try {
        return hooks.prepare(requester) ? nextTick(callback, null, PLACEHOLDER) : original(...args);
      } catch (error) {
        return nextTick(callback, error);
      }
    });
    intercept(lender, 'release', (_, original, args) => args[0] === PLACEHOLDER || original(...args));
  }
}

const lent = new WeakMap<Request, Parent | undefined>();

/** The request's own parent, even while it is running on a transaction's connection. */
export const parentOf = (request: Request): Parent | undefined => lent.get(request) ?? request.parent;

/** Points the request at `tedious` for one run. Gives the function that points it back. */
export function lend(request: Request, pool: Pool, tedious: Tedious): () => void {
  const { parent } = request;
  const lender = {
    connected: true,
    config: pool.config,
    collation: pool.collation,
    acquire: (_: unknown, callback: Callback) => callback(null, tedious, pool.config),
    release() {},
  };
  lent.set(request, parent);
  request.parent = lender as Parent;
  return () => {
    lent.delete(request);
    request.parent = parent;
  };
}

export const isPaused = (request: Request): boolean => request._paused;

export function markBegun(transaction: OwnTransaction, begun: boolean): void {
  transaction._acquiredConnection = begun ? PLACEHOLDER : null;
}

export const hasBegun = (transaction: OwnTransaction): boolean => Boolean(transaction._acquiredConnection);
