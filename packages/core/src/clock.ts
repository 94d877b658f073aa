// Taken at load, so that a test's fake timers neither stall a connection nor fire the library's own limits.
import timers from 'node:timers';

export const { clearInterval, clearTimeout, setImmediate, setInterval, setTimeout } = timers;
export const nextTick: typeof process.nextTick = process.nextTick.bind(process);
