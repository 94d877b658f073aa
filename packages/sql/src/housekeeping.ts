// What may pass in a scope on a connection of a library's own pool, since a refusal would make the pool drop or lose it.
import { type Context, createSlot, currentContext } from '../../core/src/internal';
import type { LocksSql } from './driver';

const VALUE = String.raw`(?:'[^'\\]*'|"[^"\\]*"|[\w.+-]+)`;
const MODES = '(?:,? (?:isolation level|read|repeatable|(?:un)?committed|serializable|snapshot|only|write))*';

/** Spelled out, since a SET can call a function, and on MariaDB and SQL Server can run on into any statement. */
const STATEMENTS = [
  'discard all',
  String.raw`select (?:1|(?:version|pg_is_in_recovery|pg_backend_pid)\(\)(?: as [\w"\`]+)?)`,
  'do [01]',
  String.raw`set (?!local|password)(?:session )?[\w.@]+(?: ?= ?| to | )${VALUE}(?: ?, ?(?:[\w.@]+ ?= ?)?${VALUE})*`,
  `set time zone (?:interval )?${VALUE}(?: hour to minute)?`,
  `set names ${VALUE} collate ${VALUE}`,
  `set (?:session (?:characteristics as )?)?transaction${MODES}`,
  // Knex hides a refused BEGIN behind another error, and pools a connection whose ROLLBACK was refused.
  `(?:begin|start)(?: transaction)?${MODES}`,
  'commit|rollback',
  String.raw`(?:release |rollback to )?savepoint [\w"\`-]+`,
];
const HOUSEKEEPING = new RegExp(`^(?:${STATEMENTS.join('|')}|)$`, 'i');
/** The words with which pools look up types. With any other, a statement could reach beyond the catalog. */
const CATALOG_WORD = String.raw`(?:with|ranges|as|select|from|left|outer|join|on|where|in|any|and|or|pg_type|pg_range|oid|rngtypid|rngsubtype|typtype|(?:rng)?typ(?:name|array))\b`;
const LOOKS_UP_TYPES = new RegExp(
  String.raw`^(?=[^]*\bfrom pg_type\b)(?:${CATALOG_WORD}|'\w*'|\$1::text\[\]|[\s.,=()])*(?:;\s*)?$`,
  'i',
);
/** It could be a view that writes. */
const NAMES_A_TABLE = /\b(?:table|from(?!\s+dual\s*;?\s*$))\b/i;

/** More than the parallel reads of one scope are likely to take. */
const MOST_REFUSED_CONNECTIONS = 50;
const refusedIn = createSlot<Set<object>>();

/** Counts a read of a table on `native` as refused, unless so many have been that a pool must be going round in circles. */
function isReconnecting(context: Context, native: object): boolean {
  const refused = refusedIn.get(context) ?? new Set();
  refusedIn.set(context, refused);
  if (refused.size === MOST_REFUSED_CONNECTIONS) return true;
  refused.add(native);
  return false;
}

/** A pool whose test of a connection is refused tries another, for ever, and in the same scope. So reads pass once that is over. */
export function isHousekeeping(native: object, text: string | undefined, locks: LocksSql): boolean {
  if (!text) return false;
  if (text.split(';').every((it) => HOUSEKEEPING.test(it.trim().replace(/\s+/g, ' ')))) return true;
  if (LOOKS_UP_TYPES.test(text)) return locks.onlyReads(text);
  const context = currentContext();
  if (context?.transaction?.status === 'Active' || !locks.onlyReads(text)) return false;
  return !NAMES_A_TABLE.test(text) || (context !== undefined && isReconnecting(context, native));
}
