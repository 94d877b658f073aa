/** Taken at load, like the timers of `node:timers`, so that a test's fake timers cannot stall a connection. */
export const nextTick: typeof process.nextTick = process.nextTick.bind(process);
