export type Method = (...args: unknown[]) => unknown;

type Replacement<T> = (self: T, original: Method, args: unknown[]) => unknown;

function wrap<T>(original: Method, replacement: Replacement<T>): Method {
  return function (this: T, ...args: unknown[]): unknown {
    return replacement(this, (...given) => original.apply(this, given), args);
  };
}

/** Replaces a method with one that is given the original, bound to the same receiver. */
export function intercept<T extends object>(target: T, name: keyof T, replacement: Replacement<T>): void {
  const value = wrap(target[name] as Method, replacement);
  Object.defineProperty(target, name, { configurable: true, writable: true, value });
}

/** The same for an object that each request has. An assignment is far quicker, but shows among its keys. */
export function interceptByAssignment<T extends object>(
  target: T,
  name: keyof T,
  replacement: Replacement<T>,
): void {
  (target[name] as Method) = wrap(target[name] as Method, replacement);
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
