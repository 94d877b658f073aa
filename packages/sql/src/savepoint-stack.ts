import { TransactionAbortedError } from '../../core/src/internal';
import type { Command } from './driver';
import { abortedBy } from './errors';

let sequence = 0;

/** Numbers events in the order that they happen. */
export const nextSequence = (): number => ++sequence;

/**
 * scope: a Nested scope. transaction: a data layer's BEGIN. savepoint: its SAVEPOINT.
 * unowned: either of these sent straight to a pool, so that nobody can tell which statements are its own.
 */
export type FrameKind = 'scope' | 'transaction' | 'savepoint' | 'unowned';

/** Work that can be undone alone. It reaches the server with its first statement. */
export class SavepointFrame {
  readonly sequence = nextSequence();
  readonly kind: FrameKind;
  /** The nearest frame of the kind 'transaction', which may be this one. */
  readonly transaction: SavepointFrame | undefined;
  readonly #parent: SavepointFrame | undefined;
  /** For a frame with no savepoint: aborts the transaction that it has joined. */
  abortJoined: ((cause: unknown) => void) | undefined;
  state: 'pending' | 'active' | 'released' | 'undone' = 'pending';
  /** The error of one of its statements, after which its work cannot be kept. */
  failure: Error | undefined;
  /** Its work is known by its async context, so it rarely waits for any other. */
  knowsItsWork: boolean;
  /** It has been found to wait for others' writes. */
  admitsOthers = false;
  /** What its rollback would do to others, because of one of its own statements. */
  harm: string | undefined;
  /** Statements and steps that have been issued in it, and have not finished. */
  outstanding = 0;
  onIdle: (() => void) | undefined;
  /** Its scope is ending, so a cursor that is still open in it has been left behind. */
  isClosing = false;
  /** While it is on the stack. `rank` counts it and its ancestors there. */
  place: { rank: number; owner: Owner } | undefined;
  /** From when its first statement was sent. */
  sent: { name: string | undefined; logStart: number; since: number } | undefined;

  constructor(kind: FrameKind, parent: SavepointFrame | undefined) {
    this.kind = kind;
    this.#parent = parent;
    this.knowsItsWork = kind === 'scope';
    this.transaction = kind === 'transaction' ? this : parent?.transaction;
  }

  get parent(): SavepointFrame | undefined {
    return this.#parent;
  }
}

/** Whose a statement is: the innermost frame of its scopes, and that of its handle. Their ancestors count too. */
export type Owner = readonly SavepointFrame[];

export function includes(owner: Owner, frame: SavepointFrame): boolean {
  return owner.some((tip) => {
    let it: SavepointFrame | undefined = tip;
    while (it && it.sequence > frame.sequence) it = it.parent;
    return it === frame;
  });
}

export const UNDOES_OTHERS = 'undone statements that are not its own';

/** Marks the owner's frames that were begun after `since`. */
export function markHarm(owner: Owner, since: number, harm: string): void {
  for (const tip of owner)
    for (let it: SavepointFrame | undefined = tip; it && it.sequence > since; it = it.parent) it.harm = harm;
}

export function innermost(frames: readonly (SavepointFrame | undefined)[]): SavepointFrame | undefined {
  return frames.reduce((a, b) => (!a || (b && b.sequence > a.sequence) ? b : a), undefined);
}

/** A statement that ran while there were savepoints. */
export interface Work {
  readonly owner: Owner;
  readonly text: string | undefined;
  /** It ran inside a savepoint that is not its own. */
  readonly isGuest: boolean;
  readonly admittedAs: 'read' | 'write' | undefined;
  /** It and those before it have been found not to affect others' reads. */
  isHarmless?: boolean;
}

/** The savepoints of one connection. The server has a stack, while their owners may run side by side. */
export class SavepointStack {
  readonly log: Work[] = [];
  readonly #frames: SavepointFrame[] = [];
  /** The outermost savepoint that has ended and is still on the server. Releasing it takes the later ones too. */
  #ended: string | undefined;
  #created = 0;

  get top(): SavepointFrame | undefined {
    return this.#frames.at(-1);
  }

  get #sentCount(): number {
    let count = this.#frames.length;
    while (count > 0 && !this.#frames[count - 1]!.sent) count--;
    return count;
  }

  /** The innermost frame that the server knows. */
  get lastSent(): SavepointFrame | undefined {
    return this.#frames[this.#sentCount - 1];
  }

  /** The frames that a statement of `owner` would be the first in, outermost first. */
  pendingOf(owner: Owner): SavepointFrame[] {
    const pending: SavepointFrame[] = [];
    for (const tip of owner)
      for (let it: SavepointFrame | undefined = tip; it?.state === 'pending'; it = it.parent)
        pending.push(it);
    return pending.length < 2 ? pending : pending.sort((a, b) => a.sequence - b.sequence);
  }

  /** Counts, so that the usual case costs nothing however many savepoints there are. */
  #isAllOwn(owner: Owner): boolean {
    let own = 0;
    for (const tip of owner) own += nearestPlaced(tip)?.place?.rank ?? 0;
    return own === this.#frames.length;
  }

  /** The open savepoints that are not `owner`'s, outermost first. */
  *blockers(owner: Owner): Generator<SavepointFrame, undefined> {
    const own = new Set<SavepointFrame>();
    for (const tip of owner) for (let it: SavepointFrame | undefined = tip; it; it = it.parent) own.add(it);
    for (const frame of this.#frames)
      if (frame.state === 'active' && frame.kind !== 'unowned' && !own.has(frame)) yield frame;
  }

  blocker(owner: Owner): SavepointFrame | undefined {
    return this.#isAllOwn(owner) ? undefined : this.blockers(owner).next().value;
  }

  /** Throws if `owner` can take no more work. */
  check(owner: Owner): void {
    for (const tip of owner) {
      const frame = nearestPlaced(tip);
      if (frame?.state !== 'undone') continue;
      throw frame.failure
        ? abortedBy(frame.failure)
        : new TransactionAbortedError('This work was undone when the savepoint around it was rolled back.');
    }
  }

  /** Puts the owner's frames on the stack, where they make others wait. Nothing has to be sent yet. */
  activate(owner: Owner): void {
    for (const frame of this.pendingOf(owner)) {
      frame.place = { rank: (frame.parent?.place?.rank ?? 0) + 1, owner };
      frame.state = 'active';
      this.#frames.push(frame);
    }
  }

  /** Takes off others' frames that have run nothing yet, so that `owner` can go first. */
  overtake(owner: Owner): void {
    for (let top = this.top; top && !top.sent && !includes(owner, top); top = this.top) {
      this.#frames.pop();
      top.place = undefined;
      if (top.state === 'active') top.state = 'pending';
    }
    this.#popReleased();
  }

  /** Notes a statement, and gives the commands that must go ahead of it. */
  enter(owner: Owner, text: string | undefined, admittedAs: Work['admittedAs']): Command[] {
    const commands: Command[] = this.#ended ? [{ kind: 'release', name: this.#ended }] : [];
    this.#ended = undefined;
    if (!this.top && owner.length === 0) return commands;
    this.activate(owner);
    for (const frame of this.#frames.slice(this.#sentCount)) {
      const name =
        frame.abortJoined || frame.state !== 'active' ? undefined : `transaction_scope_${++this.#created}`;
      frame.sent = { name, logStart: this.log.length, since: nextSequence() };
      if (name) commands.push({ kind: 'savepoint', name });
    }
    this.log.push({ owner, text, admittedAs, isGuest: !this.#isAllOwn(owner) });
    return commands;
  }

  release(frames: readonly SavepointFrame[]): void {
    for (const frame of frames) if (frame.state !== 'undone') frame.state = 'released';
    this.#popReleased();
  }

  /** The statements that rolling `frame` back would undo, although they are not its own. */
  foreignWork(frame: SavepointFrame): Work[] {
    const since = this.log.slice(frame.sent!.logStart);
    return frame.kind === 'unowned' ? since : since.filter((it) => it.isGuest && !includes(it.owner, frame));
  }

  /** Takes an active frame off, with all that came after it. */
  rollBack(frame: SavepointFrame): void {
    if (frame.sent) [this.#ended, this.log.length] = [frame.sent.name, frame.sent.logStart];
    for (const it of this.#frames.splice(this.#frames.lastIndexOf(frame))) {
      // One that was begun earlier is around it, even if it reached the server later.
      const isInside =
        it === frame ||
        it.parent?.state === 'undone' ||
        (it.sequence > frame.sequence && includes(it.place!.owner, frame));
      it.place = it.sent = undefined;
      // A savepoint that a handle made inside a scope outlives it, and the scope has taken its failure along.
      const outlives =
        isInside && frame.kind === 'scope' && it.kind === 'savepoint' && it.parent?.state !== 'undone';
      if (outlives) it.failure = undefined;
      // That, and another's which has only read, is made again by its next statement.
      if (it.state === 'active') it.state = isInside && !outlives ? 'undone' : 'pending';
    }
    this.#popReleased();
  }

  #popReleased(): void {
    while (this.top?.state === 'released') {
      const frame = this.#frames.pop()!;
      this.#ended = frame.sent?.name ?? this.#ended;
      frame.place = frame.sent = undefined;
    }
    if (!this.top && this.log.length > 0) this.log.length = 0;
  }
}

function nearestPlaced(frame: SavepointFrame | undefined): SavepointFrame | undefined {
  while (frame?.state === 'pending') frame = frame.parent;
  return frame;
}
