import {
  checkFields,
  checkObject,
  checkTimeout,
  InvalidOperationError,
  report,
  TransactionError,
} from '../../core/src/internal';
import * as mssql from '../../mssql/src';
import { type Pool as MssqlPool, sourceOf } from '../../mssql/src/internal';
import type * as pg from '../../pg/src';
import { enlistPool, type Pool as PgPool } from '../../pg/src/internal';
import { type Connection, type Database, outside } from '../../sql/src/internal';
import { type Registration, TwoPhaseCoordinator } from './coordinator';
import { checkApplication, DEFAULT_APPLICATION } from './format';
import { type Member, postgresMember, setUp, sqlServerMember } from './member';
import { recover, type RecoveryReport } from './recovery';

export type { RecoveryReport };

const LONGEST_INTERVAL_MS = 2 ** 31 - 1;

/** The options of `enableDistributedTransactions`. */
export interface DistributedOptions {
  /** Recovery touches only this application's prepared transactions. Up to 40 letters, digits, `_` and `-`. */
  application?: string | undefined;
  /** Milliseconds between recoveries in the background; 10,000 by default. */
  recoveryInterval?: number | undefined;
}

/** What `enableDistributedTransactions` gives. Disposing it is the same as `close()`. */
export interface DistributedTransactions extends AsyncDisposable {
  /** Finishes every prepared transaction whose outcome can be learned now. */
  recover(): Promise<RecoveryReport>;
  /** Stops recovering, and refuses transactions with several writers again. */
  close(): Promise<void>;
}

function adopt(
  name: string,
  pool: pg.PgPool | mssql.MssqlPool,
): { member: Member; database: Database<Connection> } {
  checkObject(pool, `The pool "${name}"`);
  return 'totalCount' in pool
    ? {
        member: postgresMember(name, pool),
        database: enlistPool(pool as unknown as PgPool).database,
      }
    : {
        member: sqlServerMember(name, pool),
        database: sourceOf(mssql.enlist(pool as mssql.MssqlPool) as unknown as MssqlPool).database,
      };
}

/**
 * Lets one transaction write to these pools and commit atomically. It enlists them, and recovers once before resolving.
 * @example const distributed = await enableDistributedTransactions({ orders: poolA, billing: poolB });
 */
export async function enableDistributedTransactions(
  pools: Record<string, pg.PgPool | mssql.MssqlPool>,
  options: DistributedOptions = {},
): Promise<DistributedTransactions> {
  checkObject(pools, 'pools');
  checkFields(options, 'options', { application: checkApplication, recoveryInterval: checkTimeout });
  if (Object.keys(pools).length < 2)
    throw new RangeError('Name at least two pools, as in { orders: poolA, billing: poolB }.');
  const { application = DEFAULT_APPLICATION, recoveryInterval = 10_000 } = options;

  const registrations = new Map<Database<Connection>, Registration>();
  const identities = new Map<string, Member>();
  for (const [name, pool] of Object.entries(pools)) {
    const { member, database } = adopt(name, pool);
    const identity = await outside(() => setUp(member));
    const twin = identities.get(identity);
    if (twin)
      throw new InvalidOperationError(
        'UNSUPPORTED',
        `"${twin.name}" and "${name}" are one database, or one is a copy of the other. Name each database once.`,
      );
    identities.set(identity, member);
    if (!registrations.has(database)) registrations.set(database, { member, identity, pool });
  }
  if ([...registrations.keys()].some((database) => database.coordinator)) {
    throw new InvalidOperationError(
      'UNSUPPORTED',
      'Distributed transactions are enabled for one of these pools already. Name all pools in one call.',
    );
  }

  // One pass at a time; all who ask during a pass share the next.
  let last: Promise<unknown> = Promise.resolve();
  let next: Promise<RecoveryReport> | undefined;
  const recoverNow = (): Promise<RecoveryReport> =>
    (last = next ??=
      last.then(() => {
        next = undefined;
        return outside(() => recover([...identities.values()], application));
      }));
  const recoverAndReport = async (): Promise<void> => {
    for (const { database, id, reason } of (await recoverNow()).waiting) {
      report(
        new TransactionError(
          'RECOVERY_WAITING',
          `Recovery is waiting on ${id ? `${id} in ` : ''}"${database}": ${reason}.`,
        ),
      );
    }
  };

  const coordinator = new TwoPhaseCoordinator(registrations, application, recoverAndReport);
  for (const database of registrations.keys()) database.coordinator = coordinator;
  await recoverAndReport();
  const timer = outside(() =>
    setInterval(recoverAndReport, Math.min(recoveryInterval, LONGEST_INTERVAL_MS)),
  ).unref();

  async function close(): Promise<void> {
    clearInterval(timer);
    for (const database of registrations.keys())
      if (database.coordinator === coordinator) database.coordinator = undefined;
    await last;
  }
  return { recover: recoverNow, close, [Symbol.asyncDispose]: close };
}
