// Bluebird runs all callers' callbacks from one queue, in the context of whoever filled it first.
import { report } from './diagnostics';
import { InvalidOperationError } from './errors';
import { watchLoadedModules } from './loaded-modules';

const ENTRY = /[\\/]bluebird[\\/]js[\\/](?:release|main)[\\/]bluebird\.js$/;

export function watchForBluebird(): void {
  let hasWarned = false;
  watchLoadedModules(ENTRY, (exports, file) => {
    // The setting has no public getter. Versions before 3.7 have neither it nor this function.
    const context = (exports as { _getContext?(): { async?: unknown } | null } | undefined)?._getContext?.();
    if (hasWarned || context?.async) return;
    hasWarned = true;
    const message = `Bluebird is loaded without its asyncHooks setting, so its callbacks can run in another caller's transaction. Call Bluebird.config({ asyncHooks: true }) at start-up, on version 3.7 or later. It is in ${file}.`;
    report(new InvalidOperationError('UNSUPPORTED', message));
  });
}
