export type Method = (...args: unknown[]) => unknown;

type Replacement<T> = (self: T, original: Method, args: unknown[]) => unknown;

function wrap<T>(original: Method, replacement: Replacement<T>): Method {
  return function (this: T, ...args: unknown[]): unknown {
    return replacement(this, (...given) => original.apply(this, given), args);
  };
}

/** For a method that each statement passes, where what `intercept` allocates for each call would be felt. */
export function defineMethod<T extends object>(
  target: T,
  name: keyof T,
  value: ((this: T, ...args: unknown[]) => unknown) | undefined,
): void {
  Object.defineProperty(target, name, { configurable: true, writable: true, value });
}

/** Where a wrapper on `target` finds the method that it hides. An inherited one may yet be wrapped by a tracer. */
export const beneath = <T extends object, K extends keyof T>(target: T, name: K): Pick<T, K> =>
  (Object.hasOwn(target, name) ? { [name]: target[name] } : Object.getPrototypeOf(target)) as Pick<T, K>;

/** Replaces a method with one that is given the original, bound to the same receiver. */
export function intercept<T extends object>(target: T, name: keyof T, replacement: Replacement<T>): void {
  defineMethod(target, name, wrap(target[name] as Method, replacement));
}

/** For an object that each request has. An assignment is far quicker than a definition, but shows among its keys. */
export function assignMethod(target: object, name: string, value: Method | undefined): void {
  try {
    (target as Record<string, unknown>)[name] = value;
  } catch {
    defineMethod(target, name as never, value);
  }
}

export function interceptByAssignment<T extends object>(
  target: T,
  name: keyof T & string,
  replacement: Replacement<T>,
): void {
  assignMethod(target, name, wrap(target[name] as Method, replacement));
}

/** Calls `onValue` with the property's value, now and whenever it is given another. */
export function watchProperty<T extends object, K extends keyof T>(
  target: T,
  name: K,
  onValue: (value: T[K]) => void,
): void {
  let value = target[name];
  onValue(value);
  Object.defineProperty(target, name, {
    configurable: true,
    enumerable: true,
    get: () => value,
    set(next: T[K]) {
      onValue(next);
      value = next;
    },
  });
}
