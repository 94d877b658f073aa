// What the application has said about its pools.
import { checkFields, checkType, InvalidOperationError } from '../../core/src/internal';

/** What `onBegin` is given: a connection of the driver's that is in the transaction. This is the part that those of pg and mysql2 have. */
export interface BeginClient {
  /** Runs a statement. */
  query(text: string, values?: unknown[]): Promise<unknown>;
}

/** Options of `enlist` and `autoEnlist`. */
export interface EnlistOptions<Client = BeginClient> {
  /**
   * Runs in the scope before a transaction's first statement on this pool, and again on each retry. If it fails, the
   * transaction aborts. It is for row-level security.
   * @example enlist(pool, { onBegin: (client) => client.query("SELECT set_config('app.tenant', $1, true)", [tenant()]) });
   */
  onBegin?(this: void, client: Client): unknown;
  /**
   * With `false`, a data layer's own transaction joins the ambient one without a savepoint, as a `Required` scope
   * does, and its rollback aborts that. It is for long loops of small transactions, such as TypeORM's `save()`.
   */
  savepoints?: boolean | undefined;
  /**
   * Whether it uses one connection per transaction together with other pools that log in to the same database
   * as the same user. Two pools share if either says `true` and neither says `false`.
   */
  share?: boolean | undefined;
  /**
   * Whether to learn each transaction's id, so that PostgreSQL can be asked for the outcome if the connection is lost
   * in COMMIT. It is on by default, and costs a small query behind other statements.
   */
  resolveDoubt?: boolean | undefined;
}

export function checkEnlistOptions(options: unknown, names = ['share', 'savepoints', 'resolveDoubt']): void {
  const flag = (value: unknown, name: string): void => checkType(value, name, 'boolean');
  checkFields(options, 'options', {
    onBegin: (value, name) => checkType(value, name, 'function'),
    ...Object.fromEntries(names.map((name) => [name, flag])),
  });
}

const choices = new WeakMap<object, 'enlist' | 'exclude'>();

export const isExcluded = (pool: object): boolean => choices.get(pool) === 'exclude';

/** Records a call of `enlist` or `exclude`. If the later one simply won, the other's caller would be misled. */
export function choose(pool: object, choice: 'enlist' | 'exclude'): void {
  if ((choices.get(pool) ?? choice) !== choice) {
    throw new InvalidOperationError(
      'OPTION_MISMATCH',
      'This pool has been given to both enlist() and exclude(). Give the work that stays out of scopes a pool of its own.',
    );
  }
  choices.set(pool, choice);
}
