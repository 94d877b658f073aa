export interface Slot<T> {
  get(target: object): T | undefined;
  set(target: object, value: T | undefined): void;
}

/** A constructor that returns another object has its subclass's private fields put on that object. */
class Existing {
  constructor(target: object) {
    return target;
  }
}

/** A WeakMap without the cost to the garbage collector: the value is a private field of the key. */
export function createSlot<T>(): Slot<T> {
  return class Field extends Existing {
    #value: T | undefined;

    static get(target: object): T | undefined {
      return #value in target ? target.#value : undefined;
    }

    static set(target: object, value: T | undefined): void {
      (#value in target ? target : new Field(target)).#value = value;
    }
  };
}
