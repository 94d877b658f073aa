export type Method = (...args: unknown[]) => unknown;

/** Replaces a method with one that is given the original, bound to the same receiver. */
export function intercept<T extends object>(
  target: T,
  name: keyof T,
  replacement: (self: T, original: Method, args: unknown[]) => unknown,
): void {
  const original = target[name] as Method;
  Object.defineProperty(target, name, {
    configurable: true,
    writable: true,
    value(this: T, ...args: unknown[]): unknown {
      return replacement(this, (...given) => original.apply(this, given), args);
    },
  });
}
