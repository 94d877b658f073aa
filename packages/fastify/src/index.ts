import { setImmediate } from 'node:timers';
import type { FastifyPluginCallback, FastifyReply, FastifyRequest } from 'fastify';
import { saveHeaders } from '../../http/src/headers';
import { followRequest } from '../../http/src/node-request';
import { type PerRequestOptions, toPolicy } from '../../http/src/options';
import { afterRequest, RequestScope } from '../../http/src/request-scope';
import { ResponseGate, sendBareFailure } from '../../http/src/response-gate';
import { intercept } from '../../core/src/intercept';

export type { PerRequestOptions };

interface Exchange {
  readonly scope: RequestScope;
  readonly gate: ResponseGate;
  readonly restoreHeaders: () => void;
  committing?: boolean;
}

/** Takes the handler's status, headers and cookies out of the reply, for the error handler to start afresh. */
function discard({ gate, restoreHeaders }: Exchange, reply: FastifyReply, payload: unknown): void {
  (payload as { destroy?(): void } | null | undefined)?.destroy?.();
  gate.discard();
  restoreHeaders();
  reply.code(500);
  // A cookie plugin keeps its own list, which it turns into a header in a later hook.
  const cookies = reply.getHeader('set-cookie');
  intercept(reply.raw, 'writeHead', (_, writeHead, args) => {
    const headers = args.at(-1) as Record<string, unknown>;
    if (typeof headers === 'object') delete headers['set-cookie'];
    if (cookies) reply.raw.setHeader('set-cookie', cookies);
    return writeHead(...args);
  });
}

/**
 * A plugin that runs each request in a transaction, which ends before the first byte of the response.
 * It covers the routes of the instance that registers it.
 * @example await app.register(transactionPerRequest({ skip: (request) => request.url === '/health' }));
 */
export function transactionPerRequest(
  options: PerRequestOptions<FastifyRequest> = {},
): FastifyPluginCallback {
  if (typeof (options as { addHook?: unknown } | null)?.addHook === 'function')
    throw new TypeError(
      'transactionPerRequest makes the plugin: register transactionPerRequest(), with parentheses.',
    );
  const policy = toPolicy(options);
  const exchanges = new WeakMap<FastifyRequest, Exchange>();
  const enter = <T>(request: FastifyRequest, action: () => T): T => {
    const exchange = exchanges.get(request);
    return exchange ? exchange.scope.enter(action) : action();
  };

  const plugin: FastifyPluginCallback = (app, _, registered) => {
    app.addHook('onRequest', (request, reply, done) => {
      const scope = RequestScope.begin(policy, request, request.method, request.url);
      if (!scope) return done();
      // For a handler that writes to reply.raw itself.
      const gate = new ResponseGate(scope, reply.raw, (error) => {
        request.log.error({ err: error }, 'The transaction of the request did not commit');
        sendBareFailure(reply.raw);
      });
      const restoreHeaders = saveHeaders({
        getHeaders: () => reply.getHeaders(),
        setHeader: (name, value) => reply.header(name, value),
        removeHeader: (name) => reply.removeHeader(name),
      });
      exchanges.set(request, { scope, gate, restoreHeaders });
      followRequest(scope, request.raw, reply.raw);
      scope.enter(done);
    });

    // A parser or hook in between may have dropped the context.
    app.addHook('preValidation', (request, _reply, done) => enter(request, done));
    app.addHook('preHandler', (request, _reply, done) => enter(request, done));
    app.addHook('onRoute', (route) => {
      const { handler } = route;
      route.handler = function (request, reply) {
        return enter(request, () => handler.call(this, request, reply));
      };
    });

    app.addHook('onError', (request, _reply, error, done) => {
      const exchange = exchanges.get(request);
      if (!exchange) return done();
      afterRequest(() => void exchange.gate.fail(error).then(() => done()));
    });

    app.addHook('onSend', (request, reply, payload, done) => {
      const exchange = exchanges.get(request);
      // An async handler that calls send() and returns nothing is answered for a second time while we commit.
      if (exchange?.committing) return;
      if (!exchange || exchange.scope.isDecided) return done();
      exchange.committing = true;
      const status = payload instanceof Response ? payload.status : reply.statusCode;
      const resume = (error?: Error): void => {
        exchange.committing = false;
        if (error) discard(exchange, reply, payload);
        else exchange.gate.open();
        afterRequest(() => (error ? done(error) : done()));
      };
      exchange.scope.respond(status).then(
        () => setImmediate(resume),
        (error: Error) => setImmediate(resume, error),
      );
    });
    registered();
  };
  // What fastify-plugin does: without it, the hooks would cover only the plugin's own routes.
  return Object.assign(plugin, { [Symbol.for('skip-override')]: true });
}
