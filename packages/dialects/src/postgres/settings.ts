// Finds the settings that a statement changes, as far as its text shows, and reads and swaps their values.
import { describeError } from '../../../core/src/internal';
import type { SettingChange, SettingsSql } from '../../../sql/src/internal';

const ALIASES: Record<string, string> = { time: 'timezone', schema: 'search_path', names: 'client_encoding' };
const NOT_SETTINGS = new Set(['transaction', 'constraints', 'seed']);
const CALL = /\bset_config\s*\(/gi;
const ARGUMENT = /'(?:[^']|'')*'|[^]/gy;
const DOTTED_NAME = /[a-z_][\w$]*(?:\.[a-z_][\w$]*)+/g;
const ONLY_SETS = /^\s*(?:set\s|select\s+(?:pg_catalog\.)?set_config\(\s*'|select\s+\d+\s*$|$)/i;

/** The server lists every setting but the role and an application's own, which have a dot in their name. */
const BASELINE = `
  SELECT lower(name), current_setting(name), source IN ('session', 'client') FROM pg_settings
    WHERE context IN ('user', 'superuser') AND name !~ '^(application_name|transaction_(isolation|read_only|deferrable))$'
  UNION ALL SELECT name, current_setting(name, true), true FROM unnest($1::text[]) name
  UNION ALL SELECT '', concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), current_database(), session_user), false`;
const READ = 'SELECT current_setting(name, true) FROM unnest($1::text[]) name';
const SWAP = `SELECT current_setting(name, true),
    CASE WHEN current_setting(name, true) IS DISTINCT FROM value THEN set_config(name, value, true) END
  FROM unnest($1::text[], $2::text[]) AS wanted (name, value)`;

export function changesInCommand([verb, ...rest]: string[]): SettingChange[] {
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

export const changesInCalls = (text: string, values: unknown): SettingChange[] =>
  [...text.matchAll(CALL)].map((call) => fromCall(text.slice(call.index + call[0].length), values));

const dottedNames = (text: string): string[] =>
  text.toLowerCase().replaceAll('"', '').match(DOTTED_NAME) ?? [];

export const settings: SettingsSql = {
  namesInSetUp: (text) => (text.split(';').every((it) => ONLY_SETS.test(it)) ? dottedNames(text) : undefined),

  async readBaseline(query, names, startupOptions) {
    const [values, chosen] = [new Map<string, string>(), new Set<string>()];
    try {
      for (const [name, value, isChosen] of await query(BASELINE, [
        ['role', ...names, ...dottedNames(startupOptions)],
      ])) {
        if (value !== null) values.set(name!, value!);
        if (value !== null && isChosen === 't') chosen.add(name!);
      }
    } catch (error) {
      // A server that is not quite PostgreSQL can still have transactions of its own.
      if (/^(?:42|0A)/.test(String((error as { code?: unknown }).code))) return describeError(error);
      throw error;
    }
    return { identity: values.get(''), values, chosen };
  },

  isFixedAtBegin: (name) => name.startsWith('default_transaction_'),
  read: async (query, names) => (await query(READ, [names])).map(([value]) => value!),
  swap: async (query, names, values) => (await query(SWAP, [names, values])).map(([value]) => value!),
};
