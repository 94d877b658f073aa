// One named database, and the dialect that the protocol needs from it.
import { randomUUID } from 'node:crypto';
import { InvalidOperationError } from '../../core/src/internal';
import { COLUMNS, FORMAT, IDENTITY_ROW, insertRow, isUuid, TABLE } from './format';

const LOCK_WAIT_MS = 500;
const TIMEOUT_MS = 10_000;

/** A connection apart from the application's pool, which may be full of work that waits for a prepared transaction. */
export interface Link {
  query(text: string): Promise<Record<string, string>[]>;
  close(): Promise<unknown>;
}

export interface Member {
  readonly name: string;
  /** SQL Server cannot, so it can only be the decider. */
  readonly prepares: boolean;
  readonly table: string;
  /** The table, for a read that passes over rows which are not committed yet. */
  readonly committedRows: string;
  open(): Promise<Link>;
}

/** A pool of `pg`, as far as it is used here. */
interface PgPool {
  options: { password?: unknown };
  on(event: string, listener: (client: PgPool) => void): PgPool;
  query(text: string): Promise<{ rows: Record<string, string>[] }>;
  end(): Promise<void>;
}

interface MssqlPool {
  config: object;
  on(event: string, listener: () => void): MssqlPool;
  connect(): Promise<unknown>;
  batch(text: string): Promise<{ recordset?: Record<string, string>[] }>;
  close(): Promise<void>;
}

const another = <P extends object>(pool: P, config: object): P =>
  new (pool.constructor as new (config: object) => P)(config);

export function postgresMember(name: string, given: object): Member {
  const pool = given as PgPool;
  const table = `public.${TABLE}`;
  const limits = {
    max: 1,
    connectionTimeoutMillis: TIMEOUT_MS,
    query_timeout: TIMEOUT_MS,
    types: { getTypeParser: () => String },
  };
  return {
    name,
    prepares: true,
    table,
    committedRows: table,
    async open() {
      const own = another(pool, { ...pool.options, password: pool.options.password, ...limits }).on(
        'error',
        () => {},
      );
      return { query: async (text) => (await own.query(text)).rows, close: () => own.end() };
    },
  };
}

export function sqlServerMember(name: string, given: object): Member {
  const pool = given as MssqlPool;
  const table = `dbo.${TABLE}`;
  return {
    name,
    prepares: false,
    table,
    committedRows: `${table} WITH (READCOMMITTEDLOCK, READPAST)`,
    async open() {
      const own = another(pool, { ...pool.config, pool: { max: 1 }, stream: false, arrayRowMode: false }).on(
        'error',
        () => {},
      );
      await own.connect();
      return { query: async (text) => (await own.batch(text)).recordset ?? [], close: () => own.close() };
    },
  };
}

export async function readIdentity(member: Member, link: Link): Promise<string> {
  const [row] = await link.query(`SELECT format, detail FROM ${member.table} WHERE id = '${IDENTITY_ROW}'`);
  if (row && Number(row.format) === FORMAT && isUuid(row.detail!)) return row.detail!;
  throw new InvalidOperationError(
    'UNSUPPORTED',
    `${member.table} in "${member.name}" has no "${IDENTITY_ROW}" row of format ${FORMAT}.`,
  );
}

/** Checks the server, creates what is missing, and gives the database's identity. */
export async function setUp(member: Member): Promise<string> {
  const link = await member.open();
  try {
    if (
      member.prepares &&
      (await link.query('SHOW max_prepared_transactions'))[0]!.max_prepared_transactions === '0'
    ) {
      throw new InvalidOperationError(
        'UNSUPPORTED',
        `The server of "${member.name}" has two-phase commit turned off. Run ALTER SYSTEM SET max_prepared_transactions = 100 (as many as max_connections) and restart it.`,
      );
    }
    // Either step fails if it was done already, perhaps by another process just now. The last read is the judge.
    const failures: unknown[] = [];
    return await readIdentity(member, link)
      .catch(async () => {
        for (const step of [
          `CREATE TABLE ${member.table} ${COLUMNS}`,
          insertRow(member.table, IDENTITY_ROW, randomUUID()),
        ]) {
          await link.query(step).catch((error: unknown) => failures.push(error));
        }
        return readIdentity(member, link);
      })
      .catch((cause: Error) => {
        const message = `The decision table of "${member.name}" cannot be used: ${cause.message}. To make it by hand: CREATE TABLE ${member.table} ${COLUMNS}`;
        throw new InvalidOperationError('UNSUPPORTED', message, { cause: failures[0] ?? cause });
      });
  } finally {
    await link.close();
  }
}

/**
 * Whether the decider committed. Its row was inserted before anything was prepared, so inserting it again
 * waits while the decider's transaction lives (and throws), and succeeds only once that can never commit.
 */
export async function hasCommitted(member: Member, link: Link, transaction: string): Promise<boolean> {
  const insert = insertRow(member.table, transaction, '');
  try {
    await link.query(
      member.prepares
        ? `BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = ${LOCK_WAIT_MS}; ${insert}; ROLLBACK`
        : `SET LOCK_TIMEOUT ${LOCK_WAIT_MS}; SET XACT_ABORT ON; BEGIN TRANSACTION; ${insert}; ROLLBACK TRANSACTION`,
    );
    return false;
  } catch (error) {
    const { code, number } = error as { code?: string; number?: number };
    if (code === '23505' || number === 2627) return true;
    throw code === '55P03' || number === 1222
      ? new Error('its coordinator is still connected to the decider')
      : error;
  }
}
