import type { IncomingMessage, ServerResponse } from 'node:http';
import { intercept } from '../../core/src/internal';
import type { RequestScope } from './request-scope';

/** One listener serves all of a socket's pipelined requests, whose responses hear nothing until their turn. */
const hangUps = new WeakMap<object, Set<() => void>>();

/** Keeps the request's events in its scope, and aborts if the client goes away. */
export function followRequest(scope: RequestScope, request: IncomingMessage, response: ServerResponse): void {
  // They come from the socket, so a body parser that goes on from one would leave the scope.
  intercept(request, 'emit', (_, emit, args) =>
    args[0] === 'close' ? emit(...args) : scope.enter(() => emit(...args)),
  );

  const { socket } = request;
  if (socket?.destroyed) return scope.hangUp();
  let listeners = hangUps.get(socket);
  if (!listeners && typeof socket?.once === 'function') {
    const all = (listeners = new Set());
    hangUps.set(socket, all);
    socket.once('close', () => all.forEach((hangUp) => hangUp()));
  }
  listeners?.add(scope.hangUp);
  response.once('close', () => {
    listeners?.delete(scope.hangUp);
    scope.hangUp();
  });
}
