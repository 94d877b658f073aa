import { Readable } from 'node:stream';
import type { Context, Middleware } from 'koa';
import {
  followRequest,
  type PerRequestOptions,
  RequestScope,
  ResponseGate,
  toPolicy,
} from '../../http/src/internal';

export type { PerRequestOptions };

/**
 * Runs the middleware after it in a transaction, which ends before the first byte of the response.
 * @example app.use(transactionPerRequest({ skip: (ctx) => ctx.path === '/health' }));
 */
export function transactionPerRequest(options: PerRequestOptions<Context> = {}): Middleware {
  const policy = toPolicy(options);
  return async (ctx, next) => {
    const scope = RequestScope.begin(policy, ctx, ctx.method, ctx.originalUrl, ctx.req);
    if (!scope) return void (await next());
    // For a handler that writes to ctx.res itself.
    const gate = new ResponseGate(scope, ctx.res, (error) => ctx.onerror(error as Error));
    followRequest(scope, ctx.req, ctx.res);
    try {
      await scope.enter(next);
    } catch (error) {
      await gate.fail(error);
      throw error;
    }
    if (ctx.respond === false) return gate.sent;
    const body = scope.confineBody<unknown>(ctx.body);
    if (body !== ctx.body) ctx.body = body;
    // Koa listens to the stream only after the commit.
    if (body instanceof Readable) body.on('error', () => {});
    if (gate.sent) return gate.sent;
    try {
      await scope.respond(ctx.status);
    } catch (error) {
      if (!ctx.headerSent) ctx.body = undefined;
      gate.discard(error);
      throw error;
    }
    gate.open();
  };
}
