// Every use of the private parts of Express is in this file. Middleware cannot otherwise learn of an error
// that an error handler answers with a 2xx, or put back a context that other middleware has dropped.
import { createSlot, intercept, InvalidOperationError, type Method } from '../../core/src/internal';
import { afterRequest, type RequestScope, type ResponseGate } from '../../http/src/internal';

interface Router {
  stack?: object[];
}

interface Request {
  app: object;
}

const requests = createSlot<{ scope: RequestScope; gate: ResponseGate }>();
const patched = new WeakSet<object>();

const isError = (value: unknown): boolean => Boolean(value) && value !== 'route' && value !== 'router';

function patch(layers: Record<string, Method>): void {
  const [onRequest, onError] =
    'handleRequest' in layers ? ['handleRequest', 'handleError'] : ['handle_request', 'handle_error'];
  if (typeof layers[onRequest] !== 'function' || typeof layers[onError] !== 'function')
    throw new InvalidOperationError('UNSUPPORTED', 'transactionPerRequest() needs Express 4 or 5.');
  patched.add(layers);

  intercept(layers, onRequest, (_, handle, args) => {
    const [request, response, next] = args as [object, object, Method];
    const { scope, gate } = requests.get(request) ?? {};
    if (!scope || !gate) return handle(...args);
    gate.followWrappers();
    const enter = (action: () => unknown): unknown =>
      scope.ended ? scope.enterLate(action) : scope.enter(action);
    const watchedNext = (error?: unknown): unknown =>
      isError(error)
        ? afterRequest(() => gate.fail(error).then(() => next(error)))
        : enter(() => next(error));
    return enter(() => handle(request, response, watchedNext));
  });

  // Some errors pass no handler's `next`: those of `app.param`, `res.render` and `res.sendFile`.
  intercept(layers, onError, (_, handle, args) => {
    const { scope, gate } = requests.get(args[1] as object) ?? {};
    if (!scope || !gate || scope.isDecided) return handle(...args);
    return afterRequest(() => gate.fail(args[0]).then(() => handle(...args)));
  });
}

export function followLayers(request: Request, scope: RequestScope, gate: ResponseGate): void {
  const app = request.app as { _router?: Router; router?: Router } | undefined;
  const layers = Object.getPrototypeOf((app?._router ?? app?.router)?.stack?.[0] ?? {}) as Record<
    string,
    Method
  >;
  if (!patched.has(layers)) patch(layers);
  requests.set(request, { scope, gate });
}
