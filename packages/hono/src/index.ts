import type { IncomingMessage, ServerResponse } from 'node:http';
import { setImmediate } from '../../core/src/internal';
import type { Context, MiddlewareHandler } from 'hono';
import {
  followRequest,
  type PerRequestOptions,
  RequestScope,
  ResponseGate,
  toPolicy,
} from '../../http/src/internal';

export type { PerRequestOptions };

const nodeOf = (c: Context): { incoming?: IncomingMessage; outgoing?: ServerResponse } =>
  (c.env ?? {}) as object;

/** Aborts when the client goes away. On Node's server, also guards against a handler that writes to it directly. */
function follow(scope: RequestScope, c: Context): ResponseGate | undefined {
  const { incoming, outgoing } = nodeOf(c);
  if (incoming && outgoing) {
    followRequest(scope, incoming, outgoing);
    return new ResponseGate(scope, outgoing, () => outgoing.end());
  }
  const { signal } = c.req.raw;
  if (signal.aborted) scope.hangUp();
  else signal.addEventListener('abort', scope.hangUp);
  return undefined;
}

/** Hono calls onError inside the scope. Its statements must be refused there, not quietly rolled back. */
function failOnError(c: Context, fail: (error: unknown) => Promise<void>): void {
  let { error } = c;
  Object.defineProperty(c, 'error', {
    get: () => error,
    set: (value: Error | undefined) => (error = value) && void fail(value),
  });
}

/** A streaming helper's callback is still running when its response is returned, and may be half way through. */
async function refuseUnfinishedWork(scope: RequestScope): Promise<void> {
  scope.completed = true;
  if (scope.owned!.isBusy) scope.refuseWork();
  await new Promise((resolve) => setImmediate(resolve));
}

/**
 * Runs the handlers after it in a transaction, which ends before the first byte of the response.
 * @example app.use(transactionPerRequest({ skip: (c) => c.req.path === '/health' }));
 */
export function transactionPerRequest(options: PerRequestOptions<Context> = {}): MiddlewareHandler {
  const policy = toPolicy(options);
  return async (c, next) => {
    const scope = RequestScope.begin(policy, c, c.req.method, c.req.path, nodeOf(c).incoming);
    if (!scope) return next();
    const gate = follow(scope, c);
    const fail = (error: unknown): Promise<void> => (gate ?? scope).fail(error);
    failOnError(c, fail);
    // Reading `res` also makes Hono keep later headers there, where they can be taken back.
    const headers = new Headers(c.res.headers);
    await scope.enter(next).catch(async (error: unknown) => {
      await fail(error);
      throw error;
    });
    if (gate?.sent && !c.error) return gate.sent;
    const confined = scope.confineBody(c.res);
    if (confined !== c.res) c.res = confined;
    // Hono has handed an error to onError already, or is about to raise one for the missing response.
    if (c.error || !c.finalized) return fail('the handler gave no response');
    // RESPONSE_ALREADY_SENT: the status is the one that the handler is yet to write to Node's response.
    if (gate && c.res.headers.has('x-hono-already-sent')) return;
    await refuseUnfinishedWork(scope);
    try {
      await scope.respond(c.res.status);
    } catch (error) {
      c.res.body?.cancel().catch(() => {});
      gate?.discard(error);
      // Assigning over a response would keep its headers.
      c.res = undefined;
      c.res = new Response(null, { status: 500, headers });
      c.status(500);
      throw error;
    }
    gate?.open();
  };
}
