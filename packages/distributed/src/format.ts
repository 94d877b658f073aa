// What is stored. Every later release must still read format 1; docs/distributed.md describes it.
export const FORMAT = 1;
export const TABLE = 'transaction_scope_decisions';
export const COLUMNS = '(id varchar(64) PRIMARY KEY, format int NOT NULL, detail varchar(4000) NOT NULL)';
/** The row whose `detail` identifies the database, whatever its pool is called. */
export const IDENTITY_ROW = 'database';

const UUID = '[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}';
const PREPARED_ID = new RegExp(`^transaction-scope:${FORMAT}:([\\w-]{1,40}):(${UUID}):(${UUID}):${UUID}$`);

/** Ids are written into SQL, so what is read back is checked first. */
export const isUuid = (text: string): boolean => new RegExp(`^${UUID}$`).test(text);

export interface PreparedId {
  application: string;
  transaction: string;
  decider: string;
}

export function formatPreparedId(
  { application, transaction, decider }: PreparedId,
  participant: string,
): string {
  return `transaction-scope:${FORMAT}:${application}:${transaction}:${decider}:${participant}`;
}

export function parsePreparedId(id: string): PreparedId | undefined {
  const [, application, transaction, decider] = PREPARED_ID.exec(id) ?? [];
  return application ? { application, transaction: transaction!, decider: decider! } : undefined;
}

export const insertRow = (table: string, id: string, detail: string): string =>
  `INSERT INTO ${table} (id, format, detail) VALUES ('${id}', ${FORMAT}, '${detail}')`;

export const DEFAULT_APPLICATION = 'default';

export function checkApplication(name: unknown): void {
  if (typeof name !== 'string' || !/^[\w-]{1,40}$/.test(name))
    throw new RangeError('application must be 1 to 40 letters, digits, "_" or "-".');
}
