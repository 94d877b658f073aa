import type { ServerHttp2Stream } from 'node:http2';
import { intercept, type Method } from '../../core/src/internal';
import { STREAM_HEADS } from './outlet';
import { pretendFlag } from './pretend';
import type { RequestScope } from './request-scope';

const NGHTTP2_CANCEL = 8;
/** Held below `write` and `end`, so that the stream itself sees to back-pressure and callbacks. */
const WRITERS = ['_write', '_writev', '_final'];

function holdPushed(scope: RequestScope, pushed: ServerHttp2Stream): void {
  let state: 'watching' | 'waiting' | 'open' | 'dropped' = 'watching';
  let stopPretending: (() => void) | undefined;
  const held: (() => unknown)[] = [];

  function release(isCommitted: boolean): void {
    state = isCommitted && !pushed.closed ? 'open' : 'dropped';
    stopPretending?.();
    if (state === 'dropped') pushed.close(NGHTTP2_CANCEL);
    for (const call of held.splice(0)) call();
  }

  for (const name of [...STREAM_HEADS, ...WRITERS]) {
    intercept(pushed, name as 'respond', (_, send, args) => {
      const call = (): unknown =>
        state === 'open' ? send(...args) : WRITERS.includes(name) && (args.at(-1) as Method)();
      // What is pushed before the first statement can tell of no uncommitted work.
      if (state === 'watching' && !scope.isUsed) state = 'open';
      if (state === 'watching') {
        state = 'waiting';
        scope
          .committed()
          .then(release)
          .catch((error: Error) => pushed.destroy(error));
      }
      if (state !== 'waiting') return call();
      if (name !== '_final') stopPretending ??= pretendFlag(pushed, 'headersSent');
      return void held.push(call);
    });
  }
}

/** A pushed response does not end the transaction. It waits for the commit, and is cancelled without one. */
export function holdPushes(scope: RequestScope, stream: ServerHttp2Stream): void {
  intercept(stream, 'pushStream', (_, push, args) => {
    const callback = args.at(-1);
    if (typeof callback !== 'function' || (scope.isDecided && !scope.isCurrent)) return push(...args);
    return push(...args.slice(0, -1), (error: unknown, pushed?: ServerHttp2Stream, ...rest: unknown[]) => {
      if (pushed) holdPushed(scope, pushed);
      (callback as Method)(error, pushed, ...rest);
    });
  });
}
