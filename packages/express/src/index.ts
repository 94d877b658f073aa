import type { Request, RequestHandler } from 'express';
import { firstCopyOf } from '../../core/src/internal';
import {
  followRequest,
  type PerRequestOptions,
  RequestScope,
  ResponseGate,
  toPolicy,
} from '../../http/src/internal';
import { followLayers } from './private-api';

export type { PerRequestOptions };

/**
 * Runs each request in a transaction, which ends before the first byte of the response. For Express 4 and 5.
 * @example app.use(transactionPerRequest({ skip: (request) => request.path === '/health' }));
 */
export function transactionPerRequest(options: PerRequestOptions<Request> = {}): RequestHandler {
  const policy = toPolicy(options);
  return (request, response, next) => {
    const scope = RequestScope.begin(policy, request, request.method, request.originalUrl, request);
    if (!scope) return next();
    // The `next` of the router that the request has reached, so that its error handlers come first.
    const gate = new ResponseGate(scope, response, (error) => (request.next ?? next)(error));
    followLayers(request, scope, gate);
    followRequest(scope, request, response);
    scope.enter(next);
  };
}

module.exports = firstCopyOf('express', module.exports);
