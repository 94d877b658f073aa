import { Readable } from 'node:stream';
import type { FastifyPluginCallback, FastifyReply, FastifyRequest } from 'fastify';
import { createSlot, currentContext, runInContext } from '../../core/src/internal';
import {
  afterRequest,
  followRequest,
  type PerRequestOptions,
  RequestScope,
  ResponseGate,
  saveReplyHeaders,
  scopeOf,
  toPolicy,
} from '../../http/src/internal';

export type { PerRequestOptions };

/** Gives the function that starts the reply afresh with an error, without the handler's headers and cookies. */
function prepareFailure(reply: FastifyReply): (error: unknown) => void {
  const restoreHeaders = saveReplyHeaders(reply);
  return (error) => {
    restoreHeaders();
    if (!reply.sent) return void reply.code(500).send(error);
    // A hijacked reply has no error path.
    reply.log.error({ err: error }, 'The transaction of the request did not commit');
    reply.raw.end();
  };
}

function enter<T>(request: FastifyRequest, action: () => T): T {
  const scope = scopeOf(request);
  return scope ? scope.enter(action) : action();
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
  const gates = createSlot<ResponseGate>();

  const plugin: FastifyPluginCallback = (app, _, registered) => {
    // The commit waits at the raw response, not in an onSend hook: Fastify goes on to the handler, or sends
    // a second time, unless the reply counts as sent by the time send() returns.
    app.addHook('onRequest', (request, reply, done) => {
      const scope = RequestScope.begin(policy, request, request.method, request.url, request.raw);
      if (!scope) return done();
      gates.set(request, new ResponseGate(scope, reply.raw, prepareFailure(reply)));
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

    app.addHook('onSend', (request, _reply, payload, done) => {
      const scope = scopeOf(request);
      if (!scope || scope.isDecided) return done();
      // Fastify starts to read a stream from here, unless a later hook takes a web stream elsewhere.
      const context = currentContext() ?? scope;
      const body = payload instanceof Readable ? payload : scope.confineBody(payload, context);
      runInContext(context, () => done(null, body));
    });

    app.addHook('onError', (request, _reply, error, done) => {
      const gate = gates.get(request);
      void gate?.fail(error);
      return gate ? afterRequest(done) : done();
    });
    registered();
  };
  // What fastify-plugin does: without it, the hooks would cover only the plugin's own routes.
  return Object.assign(plugin, { [Symbol.for('skip-override')]: true });
}
