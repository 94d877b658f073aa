import { InvalidOperationError } from '../../core/src/internal';
import type { Scheduler } from './scheduler';
import { CURSOR_IDLE_MS, stallClock, TICK_MS } from './stalls';
import type { Job } from './statement-queue';

/** Ends the wait behind an open cursor or stream, whose reader may itself be waiting for the work behind it. */
export class CursorWatch<N> {
  readonly #scheduler: Scheduler<N>;
  #watched: { job: Job<N>; stop(): void } | undefined;
  #progress: number | undefined;
  #idleMs = 0;
  #movingTicks = 0;

  constructor(scheduler: Scheduler<N>) {
    this.#scheduler = scheduler;
  }

  #isLeftBehind(job: Job<N>): boolean {
    return this.#scheduler.isDraining || job.owner.some((it) => it.isClosing);
  }

  update(): void {
    const { queue } = this.#scheduler;
    const [job] = queue.running;
    const isInTheWay =
      job?.statement.stall && (queue.next || queue.parked.size > 0 || this.#isLeftBehind(job));
    if (isInTheWay && job === this.#watched?.job) return;
    this.#watched?.stop();
    this.#watched = isInTheWay ? { job, stop: stallClock.start(() => this.#tick(job)) } : undefined;
    this.#progress = job?.statement.stall?.();
    this.#idleMs = this.#movingTicks = 0;
  }

  #tick(job: Job<N>): void {
    const [last, progress] = [this.#progress, job.statement.stall!()];
    this.#progress = progress;
    if (progress === undefined || progress !== last) {
      // One move may be only the stream reading ahead.
      if (last !== undefined) this.#movingTicks++;
      this.#idleMs = 0;
    } else if (this.#isLeftBehind(job)) {
      job.statement.close?.(
        new InvalidOperationError('SCOPE_ENDED', 'The cursor or stream was still open when its scope ended.'),
      );
    } else if ((this.#idleMs += TICK_MS) >= CURSOR_IDLE_MS[this.#movingTicks > 1 ? 'reading' : 'stopped']) {
      const message =
        "The transaction's one connection is held by an open cursor or stream. Finish or close it first, or read in pages.";
      this.#scheduler.queue.failWaiting(
        new InvalidOperationError('CONNECTION_BUSY', message),
        (it) => it.caller !== undefined,
      );
    }
  }
}
