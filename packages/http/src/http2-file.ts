import type { Stats } from 'node:fs';
import type { Call } from './outlet';

type Span = object | undefined;
interface FileOptions {
  statCheck?: (stats: Stats, headers: object, span: Span) => unknown;
}

/**
 * `respondWithFile` and `respondWithFD` look at the file first, and their `onError` and `statCheck` may then give
 * another status. This lets Node get that far, and gives `hold` the call that is left to make, if there is one.
 */
export function probeFile(call: Call, hold: (rest: Call) => void): void {
  const [file, headers, options] = call.args as [unknown, unknown, FileOptions | undefined];
  const check = options?.statCheck;
  // Node throws for it.
  if (check !== undefined && typeof check !== 'function') return void call.send(...call.args);
  const isImmediate = call.name === 'respondWithFD' && !check;

  const statCheck: FileOptions['statCheck'] = (stats, checked, span) => {
    const { outlet } = call;
    if (isImmediate || check?.call(outlet, stats, checked, span) === false || outlet.headersSent)
      return false;
    const rest: FileOptions = {
      ...options,
      statCheck: (_, __, again) => again && Object.assign(again, span),
    };
    try {
      hold({ ...call, args: [file, checked, rest] });
    } catch (error) {
      outlet.destroy(error as Error);
    }
    return false;
  };
  call.send(file, headers, { ...options, statCheck });
  if (isImmediate) hold(call);
}
