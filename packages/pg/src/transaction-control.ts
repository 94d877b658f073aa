// Finds the statements that would begin or end a transaction behind our back.
import type { IsolationLevel } from '../../core/src/internal';
import { type Control, type Modes, refuse } from '../../sql/src/internal';
import { PLAIN_STATEMENT, splitStatements } from './split-statements';

const MODE =
  /^(?:isolation level (serializable|repeatable read|read committed|read uncommitted)|read (only|write)|(?:not )?deferrable)(?: ,)?(?: |$)/;

export const ISOLATION_LEVELS: Record<string, IsolationLevel> = {
  'read uncommitted': 'ReadUncommitted',
  'read committed': 'ReadCommitted',
  'repeatable read': 'RepeatableRead',
  serializable: 'Serializable',
};

function parseModes(words: string[]): Modes {
  const modes: Modes = {};
  for (let rest = words.join(' '); rest;) {
    const [matched, level, access] = MODE.exec(rest) ?? refuse(`The transaction mode "${rest}"`);
    if (level) modes.isolationLevel = ISOLATION_LEVELS[level]!;
    if (access) modes.readOnly = access === 'only';
    rest = rest.slice(matched.length);
  }
  return modes;
}

function parseName(words: string[]): string {
  const [name, ...extra] = words.length > 1 && words[0] === 'savepoint' ? words.slice(1) : words;
  if (!name || extra.length > 0) refuse('A malformed savepoint command');
  return name.startsWith('"') ? name.slice(1, -1).replaceAll('""', '"') : name;
}

function parseControl([verb, ...words]: string[]): Control | undefined {
  const rest = words[0] === 'work' || words[0] === 'transaction' ? words.slice(1) : words;
  switch (verb) {
    case 'begin':
    case 'start':
      return { kind: 'begin', modes: parseModes(rest) };
    case 'set':
      return words[0] === 'transaction' && words[1] !== 'snapshot'
        ? { kind: 'set', modes: parseModes(rest) }
        : undefined;
    case 'savepoint':
    case 'release':
      return { kind: verb, name: parseName(words) };
    case 'prepare':
      return words[0] === 'transaction' && words[1] !== 'as' && words[1] !== '('
        ? refuse('PREPARE TRANSACTION')
        : undefined;
    case 'commit':
    case 'end':
    case 'rollback':
    case 'abort':
      if (verb === 'rollback' && rest[0] === 'to')
        return { kind: 'rollbackTo', name: parseName(rest.slice(1)) };
      if (rest.length > 0 && rest.join(' ') !== 'and no chain')
        refuse([verb, ...rest].join(' ').toUpperCase());
      return { kind: verb === 'commit' || verb === 'end' ? 'commit' : 'rollback' };
    default:
      return undefined;
  }
}

/** What `text` asks of the transaction, if anything. Throws for what cannot become a savepoint. */
export function findControl(text: string): Control | undefined {
  if (PLAIN_STATEMENT.test(text)) return undefined;
  const controls = splitStatements(text).map(parseControl);
  if (controls.length > 1 && controls.some(Boolean)) refuse('A batch with transaction control in it');
  return controls[0];
}
