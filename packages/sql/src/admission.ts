// Decides what may run inside a savepoint that is not its own. A clock says only when to ask.
import { channels, InvalidOperationError } from '../../core/src/internal';
import type { Connection, LockJudge } from './driver';
import { includes, nextSequence, type SavepointFrame, type Work } from './savepoint-stack';
import type { Scheduler } from './scheduler';
import { failAfter, IDLE_MS, stallClock, TICK_MS } from './stalls';
import type { Job } from './statement-queue';

type Verdict = Awaited<ReturnType<LockJudge['judge']>>;

const excerpt = (text: string | undefined): string =>
  text
    ? JSON.stringify(
        text
          .slice(0, 200)
          .replace(/\s+/g, ' ')
          .trim()
          .replace(/^(.{80}).+/, '$1...'),
      )
    : 'a statement';

export class Admission<N> {
  protected readonly scheduler: Scheduler<N>;
  #judge: LockJudge | undefined;
  /** Jobs that are worth judging without waiting for the owner to go idle. */
  readonly #prompt = new Set<Job<N>>();
  #opaque: SavepointFrame['sent'];
  #isJudging = false;
  /** The owner is as idle as it was, so the next guest need not wait for the clock. */
  #hasServedGuest = false;
  #stopClock: (() => void) | undefined;
  /** Since an owner last did something, and since anyone did. */
  #idleMs = 0;
  #stuckMs = 0;
  #ownerIssuedAt = 0;
  #ownerFinishedAt = 0;
  #changedAt = 0;

  constructor(scheduler: Scheduler<N>) {
    this.scheduler = scheduler;
  }

  /** Whether a job that would wait can run at once, being a plain read. */
  mayPass(job: Job<N>): boolean {
    if (job.hasAskedToPass) return false;
    job.hasAskedToPass = true;
    const { session, savepoints } = this.scheduler;
    const { locks } = session.dialect;
    const { text, stall } = job.statement;
    if (!job.isFirst && job.caller!.takenAt) return false;
    const isAlone =
      text &&
      !stall &&
      !job.effects &&
      !savepoints.failure &&
      savepoints.stack.pendingOf(job.owner).length === 0;
    if (isAlone && locks.onlyReads(text) && this.judge.hasCleared(text) && !this.#mayBeAffected(job)) {
      job.admittedAs = 'read';
      return true;
    }
    if ((isAlone && locks.looksLikeRead?.(text)) || this.#limitOf(job) === 0) this.#prompt.add(job);
    return false;
  }

  #mayBeAffected(job: Job<N>): boolean {
    const { session, savepoints } = this.scheduler;
    const { log } = savepoints.stack;
    const sent = savepoints.stack.blocker(job.owner)?.sent;
    if (this.#opaque && this.#opaque === sent) return true;
    for (let i = log.length - 1; sent && i >= sent.logStart && !log[i]!.isHarmless; i--) {
      if (log[i]!.admittedAs === 'read' || !session.dialect.locks.mayAffectReads?.(log[i]!.text ?? ''))
        continue;
      this.#opaque = sent;
      return true;
    }
    if (sent && log.length > 0) log.at(-1)!.isHarmless = true;
    return false;
  }

  finished(job: Job<N>): void {
    if (!job.caller) return;
    this.#stuckMs = 0;
    // A guest with a savepoint of its own is now an owner too, and has not been idle.
    this.#hasServedGuest = Boolean(job.admittedAs) && job.owner.length === 0;
    if (this.#hasServedGuest || job.admittedAs === 'read') return;
    this.#idleMs = 0;
    this.#ownerIssuedAt = job.sequence;
    this.#ownerFinishedAt = nextSequence();
  }

  /** Call when a savepoint has ended, or a lock has been given up. */
  changed(): void {
    this.#idleMs = this.#stuckMs = 0;
    this.#changedAt = nextSequence();
  }

  get #lastChange(): number {
    return Math.max(this.#ownerFinishedAt, this.#changedAt);
  }

  update(): void {
    if (this.scheduler.queue.parked.size > 0) {
      this.#stopClock ??= stallClock.start(() => this.#tick());
      for (const job of this.#isJudging ? [] : this.#prompt)
        return this.#review(job, this.#limitOf(job) === 0);
      if (!this.#hasServedGuest || this.#isJudging || this.scheduler.queue.running.length > 0) return;
      this.#hasServedGuest = false;
      if (this.#idleMs > 0) this.#next();
    } else if (this.#stopClock) {
      this.#stopClock();
      this.#stopClock = undefined;
      this.#prompt.clear();
      this.changed();
    }
  }

  /** How long the owner must be idle before the job is judged. */
  #limitOf(job: Job<N>): number {
    const { stack } = this.scheduler.savepoints;
    const cameAt = Math.min(job.sequence, stack.pendingOf(job.owner)[0]?.sequence ?? Infinity);
    if (cameAt < this.#ownerIssuedAt) return IDLE_MS.before;
    // It would run inside them all, so the most patient one decides.
    const blockers = [...stack.blockers(job.owner)];
    if (blockers.length > 0 && blockers.every((it) => it.admitsOthers) && cameAt > this.#ownerFinishedAt)
      return 0;
    if (blockers.some((it) => it.knowsItsWork)) return IDLE_MS.unrelated;
    return cameAt < this.#ownerFinishedAt ? IDLE_MS.meanwhile : IDLE_MS.afterwards;
  }

  #tick(): void {
    const { queue } = this.scheduler;
    queue.unpark();
    if (queue.running.length > 0 || this.#isJudging) return;
    this.#idleMs += TICK_MS;
    this.#stuckMs += TICK_MS;
    for (const job of [...queue.parked.values()].flat()) job.waitedMs = (job.waitedMs ?? 0) + TICK_MS;
    this.#next();
  }

  /** Judges or fails the first job that is due. A handle's statements keep their order. */
  #next(): void {
    const firstOf = new Map<unknown, Job<N>>();
    const groups = [...this.scheduler.queue.parked.values()];
    for (const job of groups.flat())
      if (job.sequence < (firstOf.get(job.caller)?.sequence ?? Infinity)) firstOf.set(job.caller, job);
    let overdue: Job<N> | undefined;
    for (const job of groups.flat()) {
      const limit = this.#limitOf(job);
      if ((job.caller!.takenAt && firstOf.get(job.caller) !== job) || this.#idleMs < limit) continue;
      if (job.refusal?.asOf !== this.#lastChange) return this.#review(job, true);
      if (Math.min(this.#stuckMs, job.waitedMs ?? 0) >= failAfter(limit)) overdue ??= job;
    }
    if (overdue) this.#fail(overdue);
  }

  #review(job: Job<N>, isDue: boolean): void {
    const { scheduler } = this;
    this.#prompt.delete(job);
    this.#isJudging = true;
    const resume = (): void => {
      this.#isJudging = false;
      this.update();
      if (isDue && !this.#isJudging && scheduler.queue.running.length === 0) this.#next();
    };
    scheduler
      .step([], undefined, (connection) => this.#decide(job, isDue, connection))
      .then(resume, () => {
        job.refusal = { conflict: 'its locks could not be looked up', asOf: this.#lastChange };
        resume();
      });
  }

  /** Runs in a turn on the connection, so nothing changes between the verdict and the statement. */
  async #decide(job: Job<N>, isDue: boolean, connection: Connection<N>): Promise<void> {
    const { queue, savepoints, leftovers, session } = this.scheduler;
    if (savepoints.failure && isDue) await savepoints.undoFailed(job.owner, connection);
    if (savepoints.failure && !isDue) return;
    const blockers = [...savepoints.stack.blockers(job.owner)];
    const texts = new Set(this.#workOf(blockers, job).map((it) => it.text));
    let verdict: Verdict = { isRead: false, conflict: leftovers.conflictOf(job) };
    if (savepoints.hasForeignFailure(job.owner))
      verdict = { isRead: false, conflict: 'a statement of that has failed, and is not yet undone' };
    // After a failure that is its own too, the server refuses it just as it would have without the wait.
    if (!verdict.conflict && !savepoints.failure) verdict = await this.judge.judge(job.statement.text, texts);
    const { isRead, conflict } = verdict;
    if (isDue && !job.refusal && channels.wait.hasSubscribers) {
      channels.wait.publish({
        transaction: session.transaction,
        statement: job.statement.text,
        owner: [...texts].at(-1),
        conflict,
      });
    }
    if (conflict && isDue) job.refusal = { conflict, asOf: this.#lastChange };
    if (conflict || !(isDue || isRead)) return;
    job.admittedAs = isRead && !job.effects ? 'read' : 'write';
    if (job.admittedAs === 'write') for (const it of blockers) it.admitsOthers = true;
    queue.addFirst(queue.take((it) => it === job));
  }

  protected get judge(): LockJudge {
    const { dialect, connection } = this.scheduler.session;
    return (this.#judge ??= dialect.locks.createJudge(connection!.query));
  }

  /** The statements of the owners that the job waits for. */
  #workOf(blockers: SavepointFrame[], job: Job<N>): Work[] {
    const { log } = this.scheduler.savepoints.stack;
    const outermost = blockers.filter(
      (it) => !it.parent || it.parent.state !== 'active' || includes(job.owner, it.parent),
    );
    return log
      .slice(blockers[0]?.sent?.logStart ?? log.length)
      .filter(({ owner }) => outermost.some((it) => includes(owner, it)));
  }

  #fail(job: Job<N>): void {
    const { queue, savepoints } = this.scheduler;
    const blockers = [...savepoints.stack.blockers(job.owner)];
    const last = this.#workOf(blockers, job).at(-1);
    const kind = blockers[0]?.kind === 'scope' ? 'a Nested scope' : "a data layer's own transaction";
    const owner = blockers[0]
      ? `${kind}${last ? ` that last ran ${excerpt(last.text)}` : ''}`
      : 'another connection of the scope';
    const error = new InvalidOperationError(
      'CONNECTION_BUSY',
      `${excerpt(job.statement.text)} has to wait for ${owner}, since ${job.refusal!.conflict}. ` +
        `That has been idle for ${this.#stuckMs / 1000} s, and may be waiting for this statement. ` +
        'Send the statement through that transaction, enlist the ORM by its own entry point, or await one before starting the other.',
    );
    queue.failWaiting(error, (it) => it === job);
  }
}
