import type { TwoPhaseSql } from '../../../sql/src/internal';

const ERRORS: Record<string, ReturnType<TwoPhaseSql['explain']>> = {
  '23505': 'duplicate',
  '55P03': 'locked',
  '42704': 'finished',
};

export const twoPhase: TwoPhaseSql = {
  schema: 'public',
  committedOnly: '',
  durably: (insert) =>
    `SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'; ${insert}`,
  tryInsert: (insert, ms) =>
    `BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = ${ms}; ${insert}; ROLLBACK`,
  explain: (error) => ERRORS[String((error as { code?: unknown }).code)],
  prepared: {
    check: async (query) =>
      (await query('SHOW max_prepared_transactions'))[0]![0] === '0'
        ? 'Run ALTER SYSTEM SET max_prepared_transactions = 100 (as many as max_connections) and restart it.'
        : undefined,
    list: 'SELECT gid FROM pg_prepared_xacts WHERE database = current_database()',
    finish: (id, commit) => `${commit ? 'COMMIT' : 'ROLLBACK'} PREPARED '${id}'`,
  },
};
