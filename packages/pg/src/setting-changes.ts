// Finds the settings that a statement changes, as far as its text shows.
import { PLAIN_STATEMENT, splitStatements } from './split-statements';

const ALIASES: Record<string, string> = { time: 'timezone', schema: 'search_path', names: 'client_encoding' };
const NOT_SETTINGS = new Set(['transaction', 'constraints']);
const CALL = /\bset_config\s*\(/gi;
const ARGUMENT = /'(?:[^']|'')*'|[^]/gy;

export interface SettingChange {
  /** Absent where it cannot be told, or there are many. */
  readonly name: string | undefined;
  /** Whether it ends with the transaction. */
  readonly local: boolean;
}

function fromCommand([verb, ...rest]: string[]): SettingChange[] {
  if (verb !== 'set' && verb !== 'reset') return [];
  const local = rest[0] === 'local';
  const words = local || rest[0] === 'session' ? rest.slice(1) : rest;
  if (NOT_SETTINGS.has(words[0]!)) return [];
  const name = /^[^ ]+(?: \. [^ ]+)*/.exec(words.join(' '))?.[0].replace(/[ "]/g, '').toLowerCase();
  const isKnown = name && !['all', 'authorization', 'characteristics', 'xml'].includes(name);
  return [{ name: isKnown ? (ALIASES[name] ?? name) : undefined, local }];
}

function fromCall(text: string, values: unknown): SettingChange {
  const args = [''];
  let depth = 0;
  for (const [token] of text.matchAll(ARGUMENT)) {
    if (token === '(') depth++;
    if (token === ')' && depth-- === 0) break;
    if (token === ',' && depth === 0) args.push('');
    else args[args.length - 1] += token;
  }
  const valueOf = (arg = ''): string | undefined => {
    const [, quoted, position, word] =
      /^\s*(?:'([^']*)'|\$(\d+)|(true))\s*(?:::\s*\w+\s*)?$/i.exec(arg) ?? [];
    const value = position ? (values as unknown[] | undefined)?.[Number(position) - 1] : (quoted ?? word);
    return value === undefined ? undefined : String(value).toLowerCase();
  };
  return { name: valueOf(args[0]), local: /^t(?:rue)?$/.test(valueOf(args[2]) ?? '') };
}

export function findSettingChanges(text: string, values: unknown): SettingChange[] {
  const calls = [...text.matchAll(CALL)].map((call) =>
    fromCall(text.slice(call.index + call[0].length), values),
  );
  return PLAIN_STATEMENT.test(text) ? calls : [...calls, ...splitStatements(text).flatMap(fromCommand)];
}
