// JavaScript cannot tell who awaits whom, so some waits are watched by a clock. All of its limits are here.
import { clearInterval, setInterval } from '../../core/src/internal';

export const TICK_MS = 250;

/** How long an owner must be idle before it is taken to be waiting for other work, by when that work came. */
export const IDLE_MS = {
  /** After the owner's last statement had finished, as a query from its hook does. */
  afterwards: TICK_MS,
  /** While that statement ran. */
  meanwhile: 1000,
  /** At either time, if the owner's work is known by its async context. */
  unrelated: 3000,
  /** Before the owner's last statement, as a sibling's under `Promise.all` does. */
  before: 5000,
};

/** How long nothing at all may happen before work that cannot be let in fails. */
export const failAfter = (idleMs: number): number => Math.max(5000, 3 * idleMs);

/** How long a cursor's reader may be idle while a statement waits, by whether it has read on since that came. */
export const CURSOR_IDLE_MS = { stopped: 1000, reading: 15_000 };

/** Tests put a faster one in its place. */
export const stallClock = {
  /** Calls `tick` every `TICK_MS`, and gives the function that stops it. */
  start(tick: () => void): () => void {
    const timer = setInterval(tick, TICK_MS);
    return () => clearInterval(timer);
  },
};
