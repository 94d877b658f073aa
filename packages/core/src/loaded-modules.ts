// Finds libraries that the application has loaded, and that would let work out of its scope unnoticed.
import { createRequire } from 'node:module';

type Listener = (exports: unknown, file: string) => void;

const watches = new Map<Listener, RegExp>();
let transactions = 0;

export function forEachLoadedModule(pattern: RegExp, listener: Listener): void {
  // A bundler replaces `require.cache` with its own, which holds none of the libraries that it left out.
  const loaded = createRequire(process.execPath).cache ?? {};
  for (const file of Object.keys(loaded))
    if (pattern.test(file) && loaded[file]?.loaded) listener(loaded[file].exports, file);
}

/** Calls `listener` for each CommonJS file that matches, and again from time to time as transactions begin. */
export function watchLoadedModules(pattern: RegExp, listener: Listener, { now = false } = {}): void {
  watches.set(listener, pattern);
  transactions = 0;
  if (now) forEachLoadedModule(pattern, listener);
}

/** Looks at the 1st transaction, the 2nd, the 4th and so on: late imports are found, and it costs nothing in time. */
export function beforeTransaction(): void {
  if (Number.isInteger(Math.log2(++transactions))) watches.forEach(forEachLoadedModule);
}
