import { type Context, currentContext, runInContext } from '../context';
import type { Method } from '../intercept';

export type Methods = Record<PropertyKey, Method>;

/** Says in which context a generator, Observable or stream does its work. */
export interface Confinement {
  /** The context that the result was made in. */
  readonly maker: Context | undefined;
  /** The context for the result's work, when it is read in `reader`. */
  contextFor(reader: Context | undefined): Context | undefined;
  /** Told when the result fails. */
  fail?(error: unknown): void;
}

export const has = (value: object, key: PropertyKey): boolean =>
  typeof (value as Methods)[key] === 'function';

/** Has the result do one step of its work. */
export function step<T>(rule: Confinement, action: () => T): T {
  const fail = (error: unknown): never => {
    rule.fail?.(error);
    throw error;
  };
  try {
    const result = runInContext(rule.contextFor(currentContext()), action) as
      Partial<Promise<unknown>> | undefined;
    return (result?.then ? result.then(undefined, fail) : result) as T;
  } catch (error) {
    return fail(error);
  }
}
