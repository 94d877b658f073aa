import { InvalidOperationError } from '../../core/src/internal';
import type { Scheduler } from './scheduler';
import { IDLE_LIMITS, stallClock, TICK_MS } from './stalls';
import type { Job } from './statement-queue';

/** Ends the two waits that may be circular: behind an open cursor, and behind another's savepoint. */
export class StallWatch<N> {
  readonly #scheduler: Scheduler<N>;
  #stop: (() => void) | undefined;
  #idleMs = 0;
  #progress: number | undefined;

  constructor(scheduler: Scheduler<N>) {
    this.#scheduler = scheduler;
  }

  finished(_job: Job<N>): void {
    this.#halt();
  }

  #halt(): void {
    this.#stop?.();
    this.#stop = undefined;
  }

  update(): void {
    const { queue, isDraining } = this.#scheduler;
    const [job] = queue.running;
    const isWaitedFor =
      queue.parked.size > 0 || (job && (queue.next || isDraining || job.owner.some((it) => it.isClosing)));
    if (!isWaitedFor || (job && !job.statement.stall)) return this.#halt();
    if (this.#stop) return;
    this.#idleMs = 0;
    this.#progress = this.#scheduler.progress;
    this.#stop = stallClock.start(() => this.#tick());
  }

  #tick(): void {
    const { queue, stack, progress, isDraining } = this.#scheduler;
    this.#idleMs = progress !== undefined && progress === this.#progress ? this.#idleMs + TICK_MS : 0;
    this.#progress = progress;
    const [job] = queue.running;
    if (this.#idleMs === 0) return;
    if (!job) {
      const blocker = stack.blocker([...queue.parked.values()][0]![0]!.owner);
      const { admitMs } = IDLE_LIMITS[blocker?.kind === 'scope' ? 'sibling' : 'awaited'];
      if (blocker && this.#idleMs >= admitMs) for (const it of stack.blockers([])) it.admitsOthers = true;
      queue.unpark();
    } else if (isDraining || job.owner.some((it) => it.isClosing)) {
      job.statement.close?.(
        new InvalidOperationError('SCOPE_ENDED', 'The cursor or stream was still open when its scope ended.'),
      );
    } else if (this.#idleMs >= IDLE_LIMITS.awaited.cursorMs) {
      const message =
        "The transaction's one connection is held by an open cursor or stream. Finish or close it first, or read in pages.";
      queue.failWaiting(
        new InvalidOperationError('CONNECTION_BUSY', message),
        (it) => it.caller !== undefined,
      );
    }
  }
}
