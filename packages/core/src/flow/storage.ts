import { AsyncLocalStorage, executionAsyncResource } from 'node:async_hooks';

/** A value that a block of code can make ambient. */
export interface Ambient {
  readonly ended: boolean;
  /** Called when the value can no longer be kept with its block. */
  lose(reason: string): void;
}

export const storage = new AsyncLocalStorage<Ambient | undefined>();

// Before Node 24 a store is a property of the async resource. Writing it directly works whether our
// promise hooks run before or after Node's, an order that changes when any other storage is first used.
const slot = (storage as { kResourceStore?: symbol }).kResourceStore;

/** From a `before` hook: sets the store that the promise's reaction will see. */
export function resumeWith(promise: object, value: Ambient | undefined): void {
  if (slot) Reflect.set(promise, slot, value);
  else storage.enterWith(value);
}

/** The resource that `enterWith` changes, where that outlasts the current callback, as a socket does. */
export function enteredResource(): object | undefined {
  return slot && executionAsyncResource();
}

export function resetResource(resource: object | undefined, from: Ambient, to: Ambient | undefined): void {
  if (slot && resource && Reflect.get(resource, slot) === from) Reflect.set(resource, slot, to);
}
