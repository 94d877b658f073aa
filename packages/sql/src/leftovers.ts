// What callers leave on the connection besides settings: named locks, subscriptions, generated ids, and work for a commit.
import { InvalidOperationError } from '../../core/src/internal';
import type { CommitAction, Effects, LockChange, LocksSql, Query } from './driver';
import { innermost, markForeignWork, type SavepointFrame } from './savepoint-stack';
import type { Caller, Job } from './statement-queue';

interface Lock<N> extends LockChange {
  readonly caller: Caller<N>;
  readonly sequence: number;
}

/** Keys that are spelled differently may still be equal, unless they differ only in their numbers or names. */
function mayBeEqual(a = '', b = ''): boolean {
  const shape = (key: string): string => key.replace(/\([^()]*\)|-?\d+/g, '#');
  return (
    a === b ||
    (shape(a) !== shape(b) && a.includes(',') === b.includes(',')) ||
    a.includes('(') !== b.includes('(')
  );
}

const isOut = <N>(caller: Caller<N>): boolean =>
  caller.takenAt !== undefined && caller.releasedAt === undefined;

export class Leftovers<N> {
  /** The handles that have asked for notifications. */
  readonly listeners = new Set<Caller<N>>();
  /** Something has been undone, so a statement that would have tidied up may never have run. */
  wasInterrupted = false;
  #locks: Lock<N>[] = [];
  #atCommit: (CommitAction & { frame: SavepointFrame | undefined })[] = [];

  /** By table, and under '' for any. A handle is overtaken when another caller inserts there after it. */
  #inserters: Map<string, Caller<N>> | undefined;
  #overtaken: WeakMap<Caller<N>, Set<string>> | undefined;

  noteInsert(caller: Caller<N>, table: string): void {
    if (!caller.takenAt && !this.#inserters) return;
    const inserters = (this.#inserters ??= new Map<string, Caller<N>>());
    for (const key of new Set(['', '*', ...(table === '*' ? inserters.keys() : [table])])) {
      const last = inserters.get(key);
      if (key === '' || key === table) {
        inserters.set(key, caller);
        this.#overtaken?.get(caller)?.delete(key);
      }
      if (!last?.takenAt || last === caller) continue;
      this.#overtaken ??= new WeakMap();
      this.#overtaken.set(last, (this.#overtaken.get(last) ?? new Set<string>()).add(key));
    }
  }

  /** Whether another handle has generated the session's last id, and may yet ask for it. */
  isLastIdAnothers(caller: Caller<N>): boolean {
    const last = this.#inserters?.get('');
    return last !== undefined && last !== caller && isOut(last);
  }

  /** Throws if the statement might be given another caller's id, unless it has a way to prevent that, which is given. */
  checkLastId({ effects, caller }: Job<N>): Effects['forgetIds'] {
    const keys = effects?.readsLastId && this.#overtaken?.get(caller!);
    if (!keys || !(effects.readsLastId === 'any' ? keys.has('') : [...keys].some(Boolean))) return undefined;
    if (effects.forgetIds) return effects.forgetIds;
    throw new InvalidOperationError(
      'STATEMENT_REFUSED',
      "Another connection of the scope has inserted since this one did, so the session's last id may be that one's. Have the INSERT return its id.",
    );
  }

  /** The server lets a session take a lock twice, so it cannot keep two handles apart. */
  conflictOf({ effects, caller }: Job<N>): string | undefined {
    const isHeld = ({ action, key, shared }: LockChange): boolean =>
      action !== 'unlock' &&
      this.#locks.some(
        (it) => it.caller !== caller && isOut(it.caller) && !(shared && it.shared) && mayBeEqual(key, it.key),
      );
    return effects?.locks.some(isHeld) ? 'that holds an advisory lock which it may need' : undefined;
  }

  /** Call as a statement with effects is sent. */
  note({ effects, owner, caller, sequence }: Job<N>): void {
    for (const lock of effects!.locks)
      if (lock.action === 'hold') this.#locks.push({ ...lock, caller: caller!, sequence });
    if (effects!.listens && caller!.takenAt) this.listeners.add(caller!);
    const frame = innermost(owner.map((it) => it.transaction));
    for (const action of effects!.atCommit)
      if (frame || action.repeats) this.#atCommit.push({ ...action, frame });
  }

  /** Call ahead of an unlock: whoever took the lock next would not yet see the writes that it guards. */
  async pin({ statement, owner, caller }: Job<N>, sql: LocksSql, query: Query): Promise<void> {
    const lock = this.#locks.find((it) => it.caller === caller);
    // A savepoint's rollback would let go of the lock, and keep the writes from before it.
    if ((await sql.pin?.(query, statement.text ?? '')) && lock) markForeignWork(owner, lock.sequence);
  }

  /** Call once it has succeeded. */
  noteUnlocks({ effects, caller }: Job<N>): void {
    for (const { action, key } of effects!.locks) {
      const isOwn = (it: Lock<N>): boolean => it.caller === caller || !isOut(it.caller);
      const match = this.#locks.find((it) => isOwn(it) && it.key === key);
      if (action === 'unlock')
        this.#locks = this.#locks.filter((it) => (key === undefined ? !isOwn(it) : it !== match));
    }
  }

  get holdsLocks(): boolean {
    return this.#locks.length > 0;
  }

  /** Whether a lock would stay on the connection that would have been given up. */
  get hasStrandedLock(): boolean {
    return this.#locks.some((it) => this.wasInterrupted || isOut(it.caller));
  }

  /** What the commit of a data layer's transaction has to do, if anything. */
  takeCommitActions(frame: SavepointFrame): ((query: Query) => Promise<void>) | undefined {
    const due = new Set(this.#atCommit.filter((it) => it.repeats || it.frame === frame).map((it) => it.run));
    if (due.size === 0) return undefined;
    this.#atCommit = this.#atCommit.filter(
      (it) => it.repeats || (it.frame !== frame && it.frame!.state !== 'undone'),
    );
    return async (query) => {
      for (const run of due) await run(query);
    };
  }
}
