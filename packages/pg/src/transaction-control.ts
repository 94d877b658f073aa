// Finds the statements that would begin or end a transaction behind our back.
import type { IsolationLevel } from '../../core/src';
import type { Control, Modes } from '../../sql/src/connection';
import { endOfComment, refuse } from '../../sql/src/sql-text';

const PLAIN_STATEMENT = /^\s*(?:select|insert|update|delete|with)\b[^;]*(?:;\s*)?$/i;
const TOKEN =
  /\s+|--[^\r\n]*|\/\*|[eE]?'|"(?:[^"]|"")*"|\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$|[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*|[^]/y;
const WORDS_KEPT = 24;
const MODE =
  /^(?:isolation level (serializable|repeatable read|read committed|read uncommitted)|read (only|write)|(?:not )?deferrable)(?: ,)?(?: |$)/;

export const ISOLATION_LEVELS: Record<string, IsolationLevel> = {
  'read uncommitted': 'ReadUncommitted',
  'read committed': 'ReadCommitted',
  'repeatable read': 'RepeatableRead',
  serializable: 'Serializable',
};

function endOfString(text: string, from: number, escapes: boolean): number {
  for (let at = from; at < text.length; at++) {
    if (escapes && text[at] === '\\') at++;
    else if (text[at] === "'" && text[++at] !== "'") return at;
  }
  return text.length;
}

/** The first words of each statement, in lower case unless quoted. Strings become one quote; comments go. */
function splitStatements(text: string): string[][] {
  const statements: string[][] = [[]];
  let previous = '';
  // A BEGIN ATOMIC function body holds semicolons, up to the END that stands as a statement.
  let inBody = false;
  let escapes = false;
  for (let at = 0; at < text.length;) {
    TOKEN.lastIndex = at;
    let token = TOKEN.exec(text)![0];
    at += token.length;
    if (token === '/*') at = endOfComment(text, at);
    if (token === '/*' || token.startsWith('--') || /^[ \t\r\n\f\v]/.test(token)) continue;
    if (/^[eE]?'$/.test(token)) {
      // A string that follows another continues it, in the same style.
      escapes = token.length > 1 || (escapes && previous === "'");
      at = endOfString(text, at, escapes);
      token = "'";
    } else if (token.length > 1 && token.startsWith('$')) {
      const end = text.indexOf(token, at);
      at = end < 0 ? text.length : end + token.length;
      token = "'";
    } else if (!token.startsWith('"')) {
      token = token.toLowerCase();
    }
    const words = statements.at(-1)!;
    const isRoutine =
      words[0] === 'create' && words.slice(1, 4).some((word) => word === 'function' || word === 'procedure');
    if (isRoutine && previous === 'begin' && token === 'atomic') inBody = true;
    else if (token === 'end' && (previous === ';' || previous === 'atomic')) inBody = false;
    if (token === ';' && !inBody) statements.push([]);
    else if (words.length < WORDS_KEPT) words.push(token);
    previous = token;
  }
  return statements.filter((words) => words.length > 0);
}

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
