// Reads T-SQL just far enough to find transaction control. Statements need no semicolon between them.
import type { IsolationLevel } from '../../../core/src/internal';
import type { Command } from '../../../sql/src/internal';
import { endOfComment, refuse } from '../text';

/** In the order of their numbers in TDS, from 1. */
export const ISOLATION_SQL: Record<IsolationLevel, string> = {
  ReadUncommitted: 'read uncommitted',
  ReadCommitted: 'read committed',
  RepeatableRead: 'repeatable read',
  Serializable: 'serializable',
  Snapshot: 'snapshot',
};
export const LEVELS = Object.keys(ISOLATION_SQL) as IsolationLevel[];

const TOKEN = /\s+|--[^\r\n]*|\/\*|'[^']*'|"[^"]*"|\[(?:[^\]]|\]\])*\]|[\p{L}_@#][\p{L}\p{N}_@#$]*|[^]/uy;
const ROUTINE = /^(?:create or alter|create|alter) (?:proc|procedure|trigger|function) /;
const CONTROL =
  /(?:^| )(?:commit|rollback|(?:begin|save) (?:distributed )?tran(?:saction)?|set transaction)(?: |$)/;
const SINGLE = /^(begin|save|commit|rollback)(?: work| tran(?:saction)?(?: ([\p{L}_][\p{L}\p{N}_]*))?)?$/u;
const WRITES =
  / (?:insert|update|delete|merge|into|exec|execute|create|alter|drop|truncate|grant|revoke|deny|dbcc|send|receive|enable|disable|writetext|updatetext|openquery|openrowset|updlock|xlock)(?: |$)/;

/** In lower case, without comments. */
export function* tokensOf(text: string): Generator<string> {
  for (let at = 0; at < text.length;) {
    TOKEN.lastIndex = at;
    const token = TOKEN.exec(text)![0];
    at += token.length;
    if (token === '/*') at = endOfComment(text, at);
    else if (!/^(?:\s|--|;)/.test(token)) yield token.toLowerCase();
  }
}

/** The words of a batch, with each quoted thing as one quote. */
export const wordsOf = (text: string): string =>
  Array.from(tokensOf(text), (it) => (/^['"[]/.test(it) ? "'" : it)).join(' ');

export const mayWrite = (words: string): boolean => !/^(?:select|with) /.test(words) || WRITES.test(words);

/** What a batch asks of the transaction, if anything. Throws for what cannot become a savepoint. */
export function parseCommand(words: string): Command | undefined {
  if (ROUTINE.test(words) || !CONTROL.test(words)) return undefined;
  const isolationLevel = LEVELS.find(
    (level) => words === `set transaction isolation level ${ISOLATION_SQL[level]}`,
  );
  if (isolationLevel) return { kind: 'setModes', modes: { isolationLevel } };
  const [, verb, name] = SINGLE.exec(words) ?? refuse('A batch with transaction control in it');
  if (verb === 'begin') return { kind: 'begin', modes: {}, nests: true };
  if (verb === 'commit') return { kind: 'commit' };
  if (verb === 'save') return { kind: 'savepoint', name: name ?? refuse('SAVE TRANSACTION with no name') };
  return name ? { kind: 'rollbackTo', name } : { kind: 'rollback' };
}
