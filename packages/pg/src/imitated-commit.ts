// What a COMMIT does and releasing a savepoint does not, for the transactions in a test's sandbox.
import type { PgConnection } from './connection';
import type { Source } from './source';

/** By name rather than ALL, which would also take in constraints that are made later. */
const CHECK_DEFERRED = `DO $$
  DECLARE every text; deferred text;
  BEGIN
    SELECT string_agg(name, ','), string_agg(name, ',') FILTER (WHERE condeferred) INTO every, deferred
      FROM pg_constraint c, format('%s.%I', connamespace::regnamespace, conname) name
      WHERE condeferrable AND has_schema_privilege(connamespace, 'USAGE') AND NOT pg_is_other_temp_schema(connamespace)
        AND NOT EXISTS (SELECT FROM pg_constraint
          WHERE conname = c.conname AND connamespace = c.connamespace AND NOT condeferrable);
    IF every IS NOT NULL THEN EXECUTE 'SET CONSTRAINTS ' || every || ' IMMEDIATE'; END IF;
    IF deferred IS NOT NULL THEN EXECUTE 'SET CONSTRAINTS ' || deferred || ' DEFERRED'; END IF;
  END $$`;

export class ImitatedCommit {
  readonly #connection: PgConnection;
  /** What each SET LOCAL replaced, and for which pool. Latest first. */
  readonly #replaced: { name: string; value: string | null; source: Source | undefined }[] = [];

  constructor(connection: PgConnection) {
    this.#connection = connection;
  }

  async beforeSetLocal(names: string[], source: Source | undefined): Promise<void> {
    for (const name of names) {
      const [row] = await this.#connection.read('SELECT current_setting($1, true)', [name]);
      this.#replaced.unshift({ name, value: row![0]!, source });
    }
  }

  async run(): Promise<void> {
    await this.#connection.execute(CHECK_DEFERRED);
    for (const { name, value, source } of this.#replaced.splice(0)) {
      await this.#connection.enter(source);
      await this.#connection.read('SELECT set_config($1, $2, true)', [name, value]);
    }
  }
}
