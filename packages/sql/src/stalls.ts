// JavaScript cannot tell who awaits whom, so some waits are watched by a clock. All of its limits are here.
import { clearInterval, setInterval } from '../../core/src/internal';

export const TICK_MS = 250;

/** How long an owner may leave the connection idle, by whether it seems to await the work that waits for it. */
export const IDLE_LIMITS = {
  /** The work came after the owner's last step, as a query from its hook does. */
  awaited: { admitMs: TICK_MS, cursorMs: 1000, failMs: 5000 },
  /** The owner has gone on since the work came, as a sibling under `Promise.all` does. */
  sibling: { admitMs: 3000, cursorMs: 5000, failMs: 15_000 },
};

/** Tests put a faster one in its place. */
export const stallClock = {
  /** Calls `tick` every `TICK_MS`, and gives the function that stops it. */
  start(tick: () => void): () => void {
    const timer = setInterval(tick, TICK_MS);
    return () => clearInterval(timer);
  },
};
