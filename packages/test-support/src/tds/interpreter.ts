// One connection's T-SQL, run on PostgreSQL with SQL Server's transaction rules. A database is a schema.
import pg from 'pg';
import type { Value } from './reader';
import * as tokens from './tokens';

const { Change, Done } = tokens;
const NONE = Buffer.alloc(0);
const DESCRIPTOR = Buffer.alloc(8, 1);
const LEVELS = ['read uncommitted', 'read committed', 'repeatable read', 'serializable', 'snapshot'];
const ERROR_NUMBERS: Record<string, number> = { '23505': 2627, '40P01': 1205, '40001': 3960, '55P03': 1222 };
const INTEGER_TYPES = [20, 21, 23];
const CANCELLED = '57014';

export interface Instance {
  readonly procedures: Map<string, string>;
  /** As on Azure SQL Database. */
  refusesUse: boolean;
  kill(spid: number): void;
}

export class Interpreter {
  /** The tokens of the reply being built. */
  readonly out: Buffer[] = [];
  bulkTable = '';
  readonly #backend: pg.Client;
  readonly #instance: Instance;
  readonly #spid: number;
  #database: string;
  #depth = 0;
  #level = 'read committed';
  #xactAbort = false;

  constructor(backend: pg.Client, instance: Instance, spid: number, database: string) {
    this.#backend = backend;
    this.#instance = instance;
    this.#spid = spid;
    this.#database = database;
  }

  async batch(text: string, parameters: Map<string, Value>, doneToken: number): Promise<void> {
    const [, name, body] = /^create procedure (\w+) .*? as (.*)$/is.exec(text) ?? [];
    if (name) return void this.#instance.procedures.set(name, body!);
    for (const statement of text.split(/[;\n]/).map((it) => it.trim())) {
      try {
        const count = statement ? await this.#statement(statement, parameters) : undefined;
        if (count !== undefined) this.out.push(tokens.done(doneToken, Done.MORE | Done.COUNT, count));
      } catch (cause) {
        const {
          code = '',
          message,
          number = ERROR_NUMBERS[code] ?? 50000,
        } = cause as { code?: string; message: string; number?: number };
        const endsTransaction = this.#xactAbort || number === 1205 || number === 3960;
        if (endsTransaction && this.#depth > 0) await this.#end('ROLLBACK');
        if (code === CANCELLED) return;
        this.out.push(tokens.error(number, message), tokens.done(doneToken, Done.MORE | Done.ERROR));
        if (endsTransaction) return;
      }
    }
  }

  async begin(level?: number): Promise<void> {
    if (level) this.#level = LEVELS[level - 1]!;
    if (this.#depth++ > 0) return;
    await this.#backend.query(`BEGIN ISOLATION LEVEL ${this.#level.replace('snapshot', 'repeatable read')}`);
    this.out.push(tokens.envChange(Change.begin, DESCRIPTOR, NONE));
  }

  async #end(command: 'COMMIT' | 'ROLLBACK'): Promise<void> {
    await this.#backend.query(command).catch(async (error: unknown) => {
      await this.#end('ROLLBACK');
      throw error;
    });
    this.#depth = 0;
    this.out.push(tokens.envChange(command === 'COMMIT' ? Change.commit : Change.rollback, NONE, DESCRIPTOR));
  }

  /** Gives the row count, if the statement has one. */
  async #statement(text: string, parameters: Map<string, Value>): Promise<number | undefined> {
    let parts: string[] = [];
    const is = (pattern: RegExp): boolean => (parts = pattern.exec(text)?.slice() ?? []).length > 0;
    if (is(/^if @@trancount = (\d+) (.*)/i))
      return this.#depth === Number(parts[1]) ? this.#statement(parts[2]!, parameters) : undefined;
    if (is(/^exec\('(.*)'\)$/i)) return this.#statement(parts[1]!, parameters);
    if (is(/^(commit|rollback|save)\b/i) && this.#depth === 0)
      throw new Error(`${parts[1]} has no corresponding BEGIN TRANSACTION.`);

    if (is(/^set transaction isolation level (.*)/i)) this.#level = parts[1]!.toLowerCase();
    else if (is(/^set xact_abort (on|off)/i)) this.#xactAbort = parts[1]!.toLowerCase() === 'on';
    else if (is(/^set lock_timeout (\d+)/i)) await this.#backend.query(`SET lock_timeout = ${parts[1]}`);
    else if (is(/^set /i)) return undefined;
    else if (is(/^begin tran/i)) await this.begin();
    else if (is(/^save tran\w* (\w{1,32})$/i)) await this.#backend.query(`SAVEPOINT ${parts[1]}`);
    else if (is(/^rollback tran\w* (\w+)/i)) await this.#backend.query(`ROLLBACK TO ${parts[1]}`);
    else if (is(/^commit/i) && this.#depth > 1) this.#depth--;
    else if (is(/^(commit|rollback)/i)) await this.#end(parts[1]!.toUpperCase() as 'COMMIT');
    else if (is(/^use \[(\w+)\]/i)) this.#use(parts[1]!);
    else if (is(/^kill (\d+)/i)) this.#instance.kill(Number(parts[1]));
    else if (is(/^insert bulk \[?(\w+)/i)) this.bulkTable = parts[1]!;
    else return this.#query(text, parameters);
    return undefined;
  }

  #use(database: string): void {
    if (this.#instance.refusesUse) throw Object.assign(new Error('USE is not supported.'), { number: 40508 });
    this.out.push(tokens.envChange(Change.database, database, this.#database));
    this.#database = database;
  }

  async #query(text: string, parameters: Map<string, Value>): Promise<number> {
    const literal = (value: Value | undefined): string =>
      typeof value === 'string' ? pg.escapeLiteral(value) : String(value);
    const translated = text
      .replace(
        /sys\.dm_exec_sessions/i,
        `(SELECT @@SPID AS session_id, ${LEVELS.indexOf(this.#level) + 1} AS transaction_isolation_level) s`,
      )
      .replace(/dbo\.| with \(readcommittedlock, readpast\)/gi, '')
      .replace(/schema_name\(\)/gi, "'dbo'")
      .replace(/^(select) top (\d+) (.*)/i, '$1 $3 LIMIT $2')
      .replace(/offset 0 rows fetch next (\d+) rows only/i, 'LIMIT $1')
      .replace(/@@spid/gi, String(this.#spid))
      .replace(/@@trancount/gi, String(this.#depth))
      .replace(/@\w+/g, (name) => literal(parameters.get(name)));
    // A failed statement undoes only itself.
    const guarded = this.#depth > 0;
    await this.#backend.query(`SET search_path = ${this.#database}; ${guarded ? 'SAVEPOINT statement' : ''}`);
    const result = await this.#backend
      .query<Value[]>({ text: translated, rowMode: 'array' })
      .catch(async (error: unknown) => {
        if (guarded) await this.#backend.query('ROLLBACK TO statement');
        throw error;
      });
    const columns = result.fields.map(({ name, dataTypeID }) => ({
      name,
      integer: INTEGER_TYPES.includes(dataTypeID),
    }));
    if (columns.length > 0) this.out.push(tokens.resultSet(columns, result.rows));
    return result.rowCount ?? 0;
  }
}
