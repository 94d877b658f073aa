import type { Command, Dialect, Effects } from '../../../sql/src/internal';
import { refuse } from '../text';
import { ISOLATION, ISOLATION_LEVELS, parseCommand, renderCommand } from './commands';
import { PLAIN_STATEMENT, splitStatements } from './scanner';
import { changesInCalls, changesInCommand, settings } from './settings';
import { twoPhase } from './two-phase';

const CONFLICTS = new Set<unknown>(['40001', '40P01']);

function parse(text: string, values: unknown): Command | Effects | undefined {
  const changes = /set_config/i.test(text) ? changesInCalls(text, values) : [];
  let command: Command | undefined;
  let count = 0;
  for (const words of PLAIN_STATEMENT.test(text) ? [] : splitStatements(text)) {
    command ??= parseCommand(words);
    if (++count > 1 && command) refuse('A batch with transaction control in it');
    changes.push(...changesInCommand(words));
  }
  return command ?? (changes.length > 0 ? { kind: 'effects', settings: changes } : undefined);
}

export const postgres: Dialect = {
  errorAbortsTransaction: true,
  parse,
  render: (command) => [renderCommand(command)],
  classify(error) {
    const { code, severity } = error as { code?: unknown; severity?: unknown };
    return CONFLICTS.has(code) ? 'conflict' : severity ? 'rejected' : 'unknown';
  },
  satisfies: (actual, asked) => ISOLATION[actual].strength >= ISOLATION[asked].strength,
  onlyReads: (text) => /^\s*(?:select|show|table)\b[^;]*;?\s*$/i.test(text),
  readIsolationLevel: async (query) => ISOLATION_LEVELS[(await query('SHOW transaction_isolation'))[0]![0]!]!,
  hasWritten: async (query) =>
    (await query('SELECT pg_current_xact_id_if_assigned() IS NOT NULL'))[0]![0] === 't',
  settings,
  twoPhase,
};
