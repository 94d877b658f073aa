import { checkEnlistOptions, configureDriver, type EnlistOptions } from '../../sql/src/internal';
import { enlistLibrary, enlistPool, excludePool, type Library, pgDriver, type Pool } from './internal';

export type { EnlistOptions };

/** The part of `pg.Pool` that `enlist` asks for, so that these types do not need `@types/pg`. */
export interface PgPool {
  /** Takes a client. */
  connect(): Promise<unknown>;
  /** Tells a pool from a client. */
  readonly totalCount: number;
}

/** The `pg` module. */
export interface PgModule {
  /** `pg.Pool`. */
  readonly Pool: { readonly prototype: PgPool };
  /** `pg.Client`. */
  readonly Client: { readonly prototype: object };
}

/**
 * Makes the pool take part in the ambient transaction. Changes it in place, and returns it.
 * @example const pool = enlist(new pg.Pool());
 */
export function enlist<P extends PgPool>(pool: P, options: EnlistOptions = {}): P {
  if (typeof (pool as Partial<PgPool> | undefined)?.totalCount !== 'number') {
    throw new TypeError('enlist() needs a pg.Pool. For a pg.Client, call autoEnlist(pg).');
  }
  checkEnlistOptions(options);
  enlistPool(pool as unknown as Pool).configure(options);
  return pool;
}

/**
 * Makes every pool and client of the driver take part, including those that an ORM creates,
 * and does the same for other copies of pg that are loaded by the time of the first transaction.
 * @example autoEnlist(pg);
 */
export function autoEnlist(pg: PgModule, options: EnlistOptions = {}): void {
  const { Pool, Client } = (pg as Partial<PgModule> | undefined) ?? {};
  if (typeof Pool !== 'function' || typeof Client !== 'function')
    throw new TypeError('autoEnlist() needs the pg module.');
  checkEnlistOptions(options);
  enlistLibrary(pg as unknown as Library);
  configureDriver(pgDriver, options);
}

/**
 * Keeps a pool out of every scope under `autoEnlist`, so that its statements commit by themselves. It is for session
 * stores, job runners and logs. Returns the pool.
 * @example const sessions = exclude(new pg.Pool());
 */
export function exclude<P extends PgPool>(pool: P): P {
  if (typeof (pool as Partial<PgPool> | undefined)?.totalCount !== 'number')
    throw new TypeError('exclude() needs a pg.Pool.');
  excludePool(pool as unknown as Pool);
  return pool;
}
