import { currentContext, runInContext } from './context';
import { confine } from './lazy/confine';
import { checkType } from './options';

/**
 * Gives a function that runs `fn` in the scope that is current now, or in none, whoever calls it. Use it for work
 * that is handed to a queue, a limiter or an emitter that other callers share. A query builder or other thenable that
 * `fn` returns is started, and becomes a native promise.
 * @example await sharedQueue.add(bindScope(() => saveOrder(order)));
 */
export function bindScope<This, Args extends unknown[], Result>(
  fn: (this: This, ...args: Args) => Result,
): (this: This, ...args: Args) => Result extends PromiseLike<infer Value> ? Promise<Value> : Result;
export function bindScope(fn: (...args: unknown[]) => unknown): (...args: unknown[]) => unknown {
  checkType(fn, 'fn', 'function');
  const context = currentContext();
  const keep = (result: unknown): unknown => confine(result, { maker: context, contextFor: () => context });
  function bound(this: unknown, ...args: unknown[]): unknown {
    return runInContext(context, () => {
      const result = fn.apply(this, args) as Partial<PromiseLike<unknown>> | undefined;
      return typeof result?.then === 'function' ? Promise.resolve(result).then(keep) : keep(result);
    });
  }
  // Express tells an error handler by its length.
  return Object.defineProperties(bound, { name: { value: fn.name }, length: { value: fn.length } });
}
