// Learns what a pool's set-up does to a connection, from one of its own connections.
import { type Baseline, type SettingsSql, UNOBSERVED } from './driver';
import type { ManagedPool } from './managed-pool';

export interface PoolSettings<N> extends Baseline {
  /** Kept for its type parsers and options, not for its connection. */
  readonly sample: N;
  readonly address: string;
  /** Why its set-up cannot be carried over to another connection. */
  readonly obstacle: string | undefined;
  /** Whether its connections ask for the setting as they log in. */
  startsWith(name: string): boolean;
}

export class SettingsReader<N> {
  loaded: PoolSettings<N> | undefined;
  readonly #source: ManagedPool<N & object>;
  readonly #sql: SettingsSql;
  readonly #watched = new WeakSet<object>();
  readonly #names = new Set<string>();
  #obstacle: string | undefined;
  #loading: Promise<PoolSettings<N>> | undefined;

  constructor(source: ManagedPool<N & object>, sql: SettingsSql) {
    this.#source = source;
    this.#sql = sql;
  }

  noteNew(native: object): void {
    this.#watched.add(native);
  }

  noteSetUp(text: string): void {
    if (this.loaded) return;
    const names = this.#sql.namesInSetUp(text);
    for (const name of names ?? []) this.#names.add(name);
    if (!names) this.#obstacle ??= 'its connection set-up runs statements other than SET';
  }

  load(): Promise<PoolSettings<N>> {
    return (this.#loading ??= this.#read().catch((error: unknown) => {
      this.#loading = undefined;
      throw error;
    }));
  }

  async #read(): Promise<PoolSettings<N>> {
    const source = this.#source;
    const { driver, pool } = source;
    const connection = await source.checkOut((native) => driver.attach(native, pool, UNOBSERVED));
    const sample = connection.native;
    const { address, startupOptions } = driver.describe(sample);
    const read = await this.#sql
      .readBaseline(connection.query, [...this.#names], startupOptions)
      .finally(() => connection.detach((reusable) => source.checkIn(sample, !reusable)));
    if (typeof read === 'string') this.#obstacle = `its settings cannot be read (${read})`;
    if (pool.hooks?.onCreate && !this.#watched.has(sample))
      this.#obstacle ??= 'it had set up connections before it was enlisted';
    if (pool.hooks?.onAcquire) this.#obstacle ??= 'it has a hook that runs each time it lends a connection';
    return (this.loaded = {
      ...(typeof read === 'string' ? { identity: undefined, values: new Map(), chosen: new Set() } : read),
      sample,
      address,
      obstacle: this.#obstacle,
      startsWith: (name) => startupOptions.toLowerCase().includes(name),
    });
  }
}
