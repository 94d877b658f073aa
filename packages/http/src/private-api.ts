// Every use of the private parts of Node's streams is in this file.
import type { Method } from '../../core/src/internal';
import type { Outlet } from './outlet';

/**
 * After its `end`, a pipeline from an iterable waits for a `finish` that the error's response has used up.
 * Its drain listener ends that wait too. Other listeners are left alone, since no drain follows an `end`.
 */
export function resumePipelines(outlets: Outlet[], wrappers: Iterable<Method & { listener?: Method }>): void {
  const listeners = outlets.flatMap((outlet) => outlet.listeners('drain') as Method[]);
  for (const { listener } of wrappers) if (listener) listeners.push(listener);
  for (const listener of listeners) if (listener.name === 'resume') listener();
}
