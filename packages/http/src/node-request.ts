import type { IncomingMessage, ServerResponse } from 'node:http';
import { createSlot, interceptByAssignment } from '../../core/src/internal';
import { streamOf } from './outlet';
import type { RequestScope } from './request-scope';

const BODY_EVENTS: unknown[] = ['data', 'readable', 'end', 'trailers'];

/**
 * One listener serves all of a socket's pipelined requests, whose responses hear nothing until their turn.
 * Not a Set, whose discarded tables keep requests alive through minor collections.
 */
const hangUps = new WeakMap<object, (() => void)[]>();
/** For each response that is still open, who waits for its close. */
const closings = createSlot<(() => void)[]>();

export const isClosed = (response: ServerResponse): boolean => !closings.get(response);

/** For a response that is being followed: calls `listener` once it is sent or its client has gone, or now. */
export function whenClosed(response: ServerResponse, listener: () => void): void {
  if (isClosed(response)) listener();
  else closings.get(response)!.push(listener);
}

function watchForClose({ socket }: IncomingMessage, response: ServerResponse): void {
  const stream = streamOf(response);
  if (socket?.destroyed || stream?.closed) return;
  const waiting: (() => void)[] = [];
  closings.set(response, waiting);
  let listeners = hangUps.get(socket);
  if (!listeners && typeof socket?.once === 'function') {
    const all: (() => void)[] = (listeners = []);
    hangUps.set(socket, all);
    socket.once('close', () => all.splice(0).forEach((hangUp) => hangUp()));
  }
  const close = (): void => {
    if (listeners?.includes(close)) listeners.splice(listeners.indexOf(close), 1);
    closings.set(response, undefined);
    for (const listener of waiting.splice(0)) listener();
  };
  listeners?.push(close);
  response.once('close', close);
  // A stream that is reset closes only once its request has been read.
  stream?.once('aborted', close);
}

/** Keeps the request's events in its scope, and aborts if the client goes away. */
export function followRequest(scope: RequestScope, request: IncomingMessage, response: ServerResponse): void {
  // They come from the socket, so a body parser that goes on from one would leave the scope.
  interceptByAssignment(request, 'emit', (_, emit, args) =>
    args[0] === 'close' ? emit(...args) : scope.enter(() => emit(...args)),
  );
  const stream = streamOf(response);
  if (stream) {
    interceptByAssignment(stream, 'emit', (_, emit, args) =>
      BODY_EVENTS.includes(args[0]) ? scope.enter(() => emit(...args)) : emit(...args),
    );
  }
  watchForClose(request, response);
  whenClosed(response, scope.hangUp);
}
