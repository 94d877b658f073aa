export interface Slot<T> {
  /** As a WeakMap does, gives nothing for a primitive. */
  get(target: unknown): T | undefined;
  set(target: object, value: T | undefined): void;
}

/** A constructor that returns another object has its subclass's private fields put on that object. */
class Existing {
  constructor(target: object) {
    return target;
  }
}

/**
 * For keys that live no longer than a request. The value is a private field of the key, because a WeakMap keeps its
 * values, and so whatever they refer to, until a full garbage collection.
 */
export function createSlot<T>(): Slot<T> {
  return class Field extends Existing {
    #value: T | undefined;

    static get(target: unknown): T | undefined {
      const isObject = typeof target === 'function' || (typeof target === 'object' && target !== null);
      return isObject && #value in target ? target.#value : undefined;
    }

    static set(target: object, value: T | undefined): void {
      (#value in target ? target : new Field(target)).#value = value;
    }
  };
}
