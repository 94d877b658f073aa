import { Readable } from 'node:stream';
import type { Context, Middleware } from 'koa';
import { intercept } from '../../core/src/internal';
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
    if (ctx.respond === false || gate.sent) return gate.sent;
    if (ctx.body instanceof Readable) {
      // Koa listens to the stream only after the commit, and then reads it from outside the scope.
      ctx.body.on('error', () => {});
      intercept(ctx.body, '_read', (_, read, args) => scope.enterLate(() => read(...args)));
    }
    try {
      await scope.respond(ctx.status);
    } catch (error) {
      if (!ctx.headerSent) ctx.body = undefined;
      gate.discard();
      throw error;
    }
    gate.open();
  };
}
