// Decides which pools use one connection in a transaction. settings.ts makes that safe.
import type { Transaction } from '../../core/src/internal';
import { activeSandbox, holderOf } from '../../sql/src/internal';
import { addressOf } from './driver';
import type { Source } from './source';

const choices = new WeakMap<Source, boolean>();
const addresses = new WeakMap<Source, string>();
/** For each transaction, the pools that it has used, and the one whose connection each uses. */
const hosts = new WeakMap<Transaction, Map<Source, Source>>();
let defaultChoice: boolean | undefined;
let anyShares = false;

/** In a sandbox nothing is committed, so pools that did not share would never see each other's work. */
const choiceOf = (source: Source): boolean | undefined =>
  choices.get(source) ?? defaultChoice ?? (activeSandbox && true);

/** With no source, for every pool that has made no choice. */
export function setSharing(source: Source | undefined, share: boolean | undefined): void {
  if (share === undefined) return;
  if (source) choices.set(source, share);
  else defaultChoice = share;
  anyShares ||= share;
}

export const mayShare = (source: Source): boolean =>
  (anyShares || activeSandbox !== undefined) && choiceOf(source) !== false;

function address(source: Source): string | undefined {
  if (!addresses.has(source)) {
    const client = source.lender.specimen?.() ?? source.profiler.profile?.client;
    if (client) addresses.set(source, addressOf(client));
  }
  return addresses.get(source);
}

function canJoin(guest: Source, host: Source): boolean {
  return (
    Boolean(choiceOf(guest) ?? choiceOf(host)) &&
    // A two-phase commit knows its members by their own pools.
    !guest.database.coordinator &&
    guest.lender.socketFactory() === host.lender.socketFactory() &&
    address(guest) !== undefined &&
    address(guest) === address(host)
  );
}

export function hostFor(source: Source, transaction: Transaction): Source {
  if (!mayShare(source)) return source;
  const holder = holderOf(transaction);
  let known = hosts.get(holder);
  if (!known) hosts.set(holder, (known = new Map<Source, Source>()));
  if (!known.has(source))
    known.set(source, [...known].find(([other]) => canJoin(source, other))?.[1] ?? source);
  return known.get(source)!;
}
