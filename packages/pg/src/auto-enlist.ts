import { describeError, InvalidOperationError } from '../../core/src/errors';
import { channels, report } from '../../core/src/diagnostics';
import { enlistClientClass } from './bare-client';
import { checkClientClass, type Client, type Pool } from './driver';
import { enlistPoolClass } from './pool';

const PG_ENTRY = /[\\/]node_modules[\\/]pg[\\/]lib[\\/]index\.js$/;

export interface Driver {
  Pool: { prototype: Pool };
  Client: { prototype: Client };
}

const enlistedClasses = new WeakSet<object>();
const seenFiles = new Set<string>();

function enlistCopy({ Pool, Client }: Driver): void {
  if (enlistedClasses.has(Client.prototype)) return;
  checkClientClass(Client.prototype);
  enlistedClasses.add(Client.prototype);
  enlistClientClass(Client.prototype);
  enlistPoolClass(Pool.prototype);
}

/** A library that pins its own version of pg, as pg-promise does, would otherwise autocommit inside a scope. */
function enlistLoadedCopies(): void {
  // A bundle has no module cache.
  const loaded = typeof require === 'function' ? (require.cache ?? {}) : {};
  for (const file of Object.keys(loaded)) {
    if (!PG_ENTRY.test(file) || seenFiles.has(file)) continue;
    seenFiles.add(file);
    try {
      enlistCopy(loaded[file]!.exports as Driver);
    } catch (cause) {
      const message = `The copy of pg in ${file} cannot take part, so its statements autocommit: ${describeError(cause)}.`;
      report(new InvalidOperationError('UNSUPPORTED', message, { cause }));
    }
  }
}

function onFirstTransaction(): void {
  // Not at once: the channel is in the middle of calling its subscribers.
  queueMicrotask(() => channels.begin.unsubscribe(onFirstTransaction));
  enlistLoadedCopies();
}

export function enlistDriver(pg: Driver): void {
  enlistCopy(pg);
  enlistLoadedCopies();
  // Again later, for the libraries that are imported after this call.
  channels.begin.subscribe(onFirstTransaction);
}
