import { endOfComment } from '../text';

/** Most statements, which need no closer look. */
export const PLAIN_STATEMENT = /^\s*(?:select|insert|update|delete|with)\b[^;]*(?:;\s*)?$/i;
const TOKEN =
  /\s+|--[^\r\n]*|\/\*|[eE]?'|"(?:[^"]|"")*"|\$(?:[A-Za-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$|[A-Za-z_\u0080-\uffff][\w$\u0080-\uffff]*|[^]/y;
const WORDS_KEPT = 24;

function endOfString(text: string, from: number, escapes: boolean): number {
  for (let at = from; at < text.length; at++) {
    if (escapes && text[at] === '\\') at++;
    else if (text[at] === "'" && text[++at] !== "'") return at;
  }
  return text.length;
}

/** The first words of each statement, in lower case unless quoted. Strings become one quote; comments go. */
export function* splitStatements(text: string): Generator<string[]> {
  let words: string[] = [];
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
    const isRoutine =
      words[0] === 'create' && words.slice(1, 4).some((word) => word === 'function' || word === 'procedure');
    if (isRoutine && previous === 'begin' && token === 'atomic') inBody = true;
    else if (token === 'end' && (previous === ';' || previous === 'atomic')) inBody = false;
    if (token === ';' && !inBody) {
      if (words.length > 0) yield words;
      words = [];
    } else if (words.length < WORDS_KEPT) words.push(token);
    previous = token;
  }
  if (words.length > 0) yield words;
}
