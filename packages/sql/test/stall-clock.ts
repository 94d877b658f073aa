import { stallClock } from '../src/internal';

const TICK_MS = 250;

/** For the tests of a file: a tick of the stall clock takes 5 ms, and `pass` waits by that clock. */
export function useFastStallClock() {
  const { start } = stallClock;
  const listeners = new Set<() => void>();
  let timer;
  const clock = {
    /** How many the library has been given. */
    ticks: 0,
    stop: () => (clearInterval(timer), clock.ticks),
    pass: (ms) =>
      new Promise<void>((resolve) => {
        const wait = () => (ms -= TICK_MS) <= 0 && (listeners.delete(wait), resolve());
        listeners.add(wait);
      }),
  };
  beforeEach(() => {
    clock.ticks = 0;
    timer = setInterval(() => [...listeners].forEach((it) => listeners.has(it) && it()), 5);
    stallClock.start = (tick) => {
      const counted = () => (clock.ticks++, tick());
      listeners.add(counted);
      return () => void listeners.delete(counted);
    };
  });
  afterEach(() => {
    clock.stop();
    stallClock.start = start;
  });
  return clock;
}
