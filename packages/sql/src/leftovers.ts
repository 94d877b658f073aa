// What callers leave on the connection besides settings: named locks, subscriptions, and work for a commit.
import type { CommitAction, LockChange, LocksSql, Query } from './driver';
import { innermost, markHarm, type SavepointFrame } from './savepoint-stack';
import { type Caller, isOut, type Job } from './statement-queue';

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

export class Leftovers<N> {
  /** The handles that have asked for notifications. */
  readonly listeners = new Set<Caller<N>>();
  /** Something has been undone, so a statement that would have tidied up may never have run. */
  wasInterrupted = false;
  #locks: Lock<N>[] = [];
  #isPinned = false;
  #atCommit: (CommitAction & { frame: SavepointFrame | undefined })[] = [];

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
    const held = this.#locks.filter((it) => it.caller === caller);
    if (!(await sql.pin(query, statement.text ?? '', held))) return;
    this.#isPinned ||= Boolean(sql.pinsUntilClosed);
    // A savepoint's rollback would let go of the lock, and keep the writes from before it.
    if (held[0] && !sql.pinsUntilClosed)
      markHarm(owner, held[0].sequence, 'let go of an advisory lock that guards earlier writes');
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
    return this.#isPinned || this.#locks.some((it) => this.wasInterrupted || isOut(it.caller));
  }

  /** What the commit of a data layer's transaction has to do, if anything. */
  takeCommitActions(frame: SavepointFrame): ((query: Query) => Promise<void>) | undefined {
    if (this.#atCommit.length === 0) return undefined;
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
