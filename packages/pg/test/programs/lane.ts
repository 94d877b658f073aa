// Pools and a clock on which programs run one at a time. What one leaves on a connection, the next finds.
import { Kysely, PostgresDialect } from 'kysely';
import pg from 'pg';
import { enlist as enlistKysely } from 'transaction-scope/kysely';
import { enlist } from 'transaction-scope/pg';
import { Clock } from './clock';
import { interpret } from './interpret';
import { judge } from './model';
import { COUNTERS, type Program, stepsOf } from './program';

export const SCHEMA = [
  'CREATE TABLE entries (program int, id int, seen text); CREATE INDEX ON entries (program)',
  ...COUNTERS.map((it) => `CREATE TABLE ${it} (program int, id int, steps int[], PRIMARY KEY (program, id))`),
].join(';');

let lastKey = 0;

export class Lane {
  readonly #url: string;
  readonly #observer: pg.Pool;
  #clock = new Clock();
  #layers = new Map<string, { pool: pg.Pool; kysely: Kysely<unknown> }>();
  readonly #sockets = new Set<{ destroy(): void }>();

  constructor(url: string) {
    this.#url = url;
    this.#observer = new pg.Pool({ connectionString: url, max: 1 });
  }

  #layersFor({ pipeline, savepoints }: Program) {
    const name = `${pipeline} ${savepoints}`;
    if (!this.#layers.has(name)) {
      const stream = () => {
        const socket = this.#clock.wire.createSocket();
        this.#sockets.add(socket);
        return socket.on('close', () => this.#sockets.delete(socket));
      };
      // No program needs this many, so POOL_STARVED is always a false refusal.
      const config = { connectionString: this.#url, max: 40, idleTimeoutMillis: 1000, pipeline, stream };
      const pool = enlist(new pg.Pool(config), { savepoints }).on('error', () => {});
      const kysely = enlistKysely(new Kysely({ dialect: new PostgresDialect({ pool }) }), { savepoints });
      this.#layers.set(name, { pool, kysely });
    }
    return this.#layers.get(name);
  }

  async check(program: Program): Promise<{ faults: string[]; outcomes: string[] }> {
    const [key, layers, clock] = [++lastKey, this.#layersFor(program), this.#clock];
    const ids = [
      0,
      ...stepsOf(program.body).flatMap((it) => (/scope|orm|begin/.test(it.kind) ? [it.id] : [])),
    ];
    await this.#observer.query(
      COUNTERS.map((it) => `INSERT INTO ${it} SELECT ${key}, unnest(ARRAY[${ids}]), '{}'`).join(';'),
    );
    const { trace, start, onTick } = interpret(program, key, layers, clock);
    if (!(await clock.drive(start, program.races, onTick))) {
      const waiting = trace.actions.filter((it) => !it.settled).map((it) => `#${it.step.id}`);
      return this.#abandon(`stall: it never ended, with [${waiting}] unanswered`);
    }
    if (layers.pool.idleCount < layers.pool.totalCount || clock.isWatched)
      return this.#abandon(
        `leak: ${clock.isWatched ? 'a stall clock still runs' : 'a connection is still out'}`,
      );

    const [entries, ...counters] = await this.#observer.query(
      ['entries', ...COUNTERS].map((it) => `DELETE FROM ${it} WHERE program = ${key} RETURNING *`).join(';'),
    );
    const counted = counters.flatMap(({ rows }) => rows.flatMap((it) => it.steps));
    return judge(program, trace, { rows: entries.rows, counted });
  }

  /** Pools with a connection out cannot be ended. */
  #abandon(fault: string) {
    for (const socket of this.#sockets) socket.destroy();
    [this.#clock, this.#layers] = [new Clock(), new Map()];
    return { faults: [fault], outcomes: [] };
  }

  async end(): Promise<void> {
    await Promise.all(
      [this.#observer, ...[...this.#layers.values()].map((it) => it.pool)].map((it) => it.end()),
    );
  }
}
