// Pools with one login on one instance share a transaction's connection, whichever database they name.
import { InvalidOperationError, type Transaction } from '../../core/src/internal';
import { Database, outside, StarvationGuard } from '../../sql/src/internal';
import { databaseOf, MssqlConnection } from './connection';
import type { Pool, Tedious } from './driver';

const DEFAULT_POOL_SIZE = 10;

export interface Source {
  readonly database: Database<MssqlConnection>;
  readonly starvation: StarvationGuard;
  connect(transaction: Transaction): Promise<MssqlConnection>;
}

const sources = new WeakMap<Pool, Source>();
const instances = new Map<string, WeakRef<Database<MssqlConnection>>>();

/** Undefined where the login or the database is not spelled out, and so cannot be compared. */
function instanceKey(pool: Pool): string | undefined {
  const { server, port, user, domain, authentication, options } = pool.config;
  const login = authentication?.options?.userName ?? user;
  if (!login || databaseOf(pool) === undefined) return undefined;
  const settings = Object.entries(options ?? {}).filter(
    ([key, value]) => key !== 'database' && value !== undefined && typeof value !== 'object',
  );
  return JSON.stringify([server, port, login, authentication?.options?.domain ?? domain, settings.sort()]);
}

export function sourceOf(pool: Pool): Source {
  let source = sources.get(pool);
  if (source) return source;
  const capacity = (): number => pool.config.pool?.max ?? DEFAULT_POOL_SIZE;
  const connect = async (transaction: Transaction): Promise<MssqlConnection> => {
    if (transaction.readOnly)
      throw new InvalidOperationError(
        'UNSUPPORTED',
        'SQL Server has no read-only transactions. Leave readOnly out.',
      );
    return new MssqlConnection((await outside(() => pool.acquire(pool))) as Tedious, pool, transaction);
  };
  const key = instanceKey(pool);
  const database =
    instances.get(key!)?.deref() ?? new Database(`SQL Server ${pool.config.server}`, connect, capacity);
  if (key) instances.set(key, new WeakRef(database));
  sources.set(pool, (source = { database, connect, starvation: new StarvationGuard(capacity) }));
  return source;
}
