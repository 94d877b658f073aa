// A client that was connected or checked out before the scope. It keeps its session state (role,
// search path, temporary tables), so it takes part as the transaction's connection or not at all.
import {
  currentContext,
  InvalidOperationError,
  type Method,
  runInContext,
  type Transaction,
} from '../../core/src/internal';
import { activeSandbox, type Database, isEnlisting, Lease, transactionAt } from '../../sql/src/internal';
import { isOwnCall, PgConnection } from './connection';
import { type Client, isIdle } from './driver';
import { isSubmittable, query } from './query';
import type { Source } from './source';

interface Loan {
  readonly lease: Lease<PgConnection>;
  /** The owner's `release` or `end`, held back until the transaction is over. */
  deferred?: () => unknown;
}

const loans = new WeakMap<Client, Loan>();

function unavailable(why: string): Error {
  return new InvalidOperationError(
    'CONNECTION_UNAVAILABLE',
    `This client ${why}. Take a client from a pool inside the scope that uses it.`,
  );
}

function borrow(
  client: Client,
  database: Database<PgConnection>,
  transaction: Transaction,
  source: Source | undefined,
): Lease<PgConnection> {
  const status = (client as { getTransactionStatus?(): string | null }).getTransactionStatus?.();
  if (!isIdle(client) || status !== 'I')
    throw unavailable('was taken before the scope, and is busy or in a transaction of its own');
  const loan: Loan = { lease: new Lease(database, activeSandbox?.transaction ?? transaction) };
  const giveBack = (): void => {
    loans.delete(client);
    loan.deferred?.();
  };
  const origin = { giveBack, source, borrowed: true };
  if (!loan.lease.session.connect((root) => Promise.resolve(new PgConnection(client, root, origin)))) {
    throw unavailable('was taken before the scope, whose transaction has another connection already');
  }
  loans.set(client, loan);
  return loan.lease;
}

/** Holds `action` back if a transaction has the client, and says whether it did. */
export function deferIfBorrowed(client: Client, action: () => unknown): boolean {
  const loan = loans.get(client);
  if (!loan) return false;
  loan.deferred = action;
  loan.lease.close();
  return true;
}

/** Sends a query past every transaction. The socket knows no scope, so the callback is given its passer's. */
export function queryDirectly(original: Method, args: unknown[]): unknown {
  const context = currentContext();
  if (!context || isSubmittable(args[0])) return original(...args);
  const inContext = (arg: unknown): unknown =>
    typeof arg === 'function'
      ? (...results: unknown[]) => runInContext(context, () => (arg as Method)(...results))
      : arg;
  return original(...args.map(inContext));
}

/** `query` of a real client. `databaseFor` throws if the client may not take part. */
export function guardQuery(
  client: Client,
  original: Method,
  args: unknown[],
  databaseFor: (transaction: Transaction) => Database<PgConnection>,
  source?: Source,
): unknown {
  if (isOwnCall(client)) return original(...args);
  const context = currentContext();
  const loan = loans.get(client);
  if (!loan && !isEnlisting(context)) return queryDirectly(original, args);
  const findLease = (): Lease<PgConnection> => {
    const transaction = transactionAt(context);
    if (!transaction) throw unavailable('is in use by a transaction, which this statement is not part of');
    return loan?.lease ?? borrow(client, databaseFor(transaction), transaction, source);
  };
  return query(findLease, { source }, args);
}
