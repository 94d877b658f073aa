// A deferred trigger would run at the real commit, with the settings of whoever came last.
import type { CommitAction, Query } from '../../../sql/src/internal';

/** Only those that read a setting: another may check what the scope has yet to finish. Names reach a whole schema. */
const NAMES = `
  SELECT string_agg(DISTINCT format('%s.%I', connamespace::regnamespace, conname), ',')
      FILTER (WHERE has_schema_privilege(connamespace, 'USAGE')), count(*)
    FROM pg_constraint c JOIN pg_trigger ON tgconstraint = c.oid JOIN pg_proc p ON p.oid = tgfoid
    WHERE contype = 't' AND condeferred AND prosrc ~* 'current_(setting|user|role)'
      AND NOT pg_is_other_temp_schema(connamespace)
      AND NOT EXISTS (SELECT FROM pg_constraint
        WHERE conname = c.conname AND connamespace = c.connamespace AND NOT condeferred)`;

/** The sessions that have found none. Others ask each time, since what may be named depends on the role. */
const haveNone = new WeakSet<Query>();

export const FIRE_TRIGGERS: CommitAction = {
  repeats: false,
  precedes: true,
  async run(query) {
    if (haveNone.has(query)) return;
    const [names, count] = (await query(NAMES))[0]!;
    if (count === '0') haveNone.add(query);
    if (names) await query(`SET CONSTRAINTS ${names} IMMEDIATE; SET CONSTRAINTS ${names} DEFERRED`);
  },
};
