// Import this ahead of the library, which takes the timer functions as it loads.
import nodeTimers from 'node:timers';

let timers;
const pending = () => (timers = timers.filter((timer) => !timer._destroyed)).length;

for (const name of ['setTimeout', 'setInterval']) {
  const original = globalThis[name];
  globalThis[name] = nodeTimers[name] = (...args) => {
    const timer = original(...args);
    if (timers?.push(timer) > 10_000) pending();
    return timer;
  };
}

/** Gives the function that counts the timers set from now on and still pending, unreferenced ones included. */
export function watchTimers() {
  timers = [];
  return pending;
}
