import { enlistClientClass } from './bare-client';
import { checkClientClass, type Client, type Pool } from './driver';
import { enlistPool, enlistPoolClass } from './pool';

/** The part of `pg.Pool` that `enlist` asks for, so that these types do not need `@types/pg`. */
export interface PgPool {
  connect(): Promise<unknown>;
  readonly totalCount: number;
}

/** The `pg` module. */
export interface PgModule {
  readonly Pool: { readonly prototype: PgPool };
  readonly Client: { readonly prototype: object };
}

const enlistedClasses = new WeakSet<object>();

/**
 * Makes the pool take part in the ambient transaction. Changes it in place, and returns it.
 * @example const pool = enlist(new pg.Pool());
 */
export function enlist<P extends PgPool>(pool: P): P {
  if (typeof (pool as Partial<PgPool> | undefined)?.totalCount !== 'number') {
    throw new TypeError('enlist() needs a pg.Pool. For a pg.Client, call autoEnlist(pg).');
  }
  enlistPool(pool as unknown as Pool);
  return pool;
}

/**
 * Makes every pool and client of the driver take part, including those that an ORM creates.
 * @example autoEnlist(pg);
 */
export function autoEnlist(pg: PgModule): void {
  const { Pool, Client } = (pg as Partial<PgModule> | undefined) ?? {};
  if (typeof Pool !== 'function' || typeof Client !== 'function')
    throw new TypeError('autoEnlist() needs the pg module.');
  const clients = pg.Client.prototype as Client;
  if (enlistedClasses.has(clients)) return;
  checkClientClass(clients);
  enlistedClasses.add(clients);
  enlistClientClass(clients);
  enlistPoolClass(pg.Pool.prototype as unknown as Pool);
}
