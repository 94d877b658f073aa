// Generators, Observables and streams do their work when they are read, in their reader's context. This gives
// that work a context of its maker's choosing, and leaves the reader's own code in the reader's.
import { isGeneratorFunction } from 'node:util/types';
import { currentContext } from '../context';
import { intercept } from '../intercept';
import { type Confinement, has, type Methods, step } from './confinement';
import { confineNodeStream } from './node-streams';
import { confineObservable, isObservable } from './observables';
import { confineReadable, confineResponse, confineTransform, confineWritable } from './web-streams';

type Confine = (result: never, rule: Confinement) => unknown;

const BY_TAG = new Map<unknown, Confine>([
  ['Generator', confineIterator],
  ['ReadableStream', confineReadable],
  ['Response', confineResponse],
  ['TransformStream', confineTransform],
  ['WritableStream', confineWritable],
]);

/** Those that can be read only once belong to the scope that returned them first. */
const confined = new WeakSet<object>();

/** The object itself, or a copy of one that is frozen. */
function patchable(value: Methods): Methods {
  if (Object.isExtensible(value)) return value;
  const copy = Object.create(Object.getPrototypeOf(value) as object | null) as Methods;
  for (const key of Reflect.ownKeys(value))
    Object.defineProperty(copy, key, { ...Object.getOwnPropertyDescriptor(value, key), configurable: true });
  return copy;
}

function confineIterator(iterator: Methods, rule: Confinement): Methods {
  const target = patchable(iterator);
  for (const name of ['next', 'return', 'throw'].filter((it) => has(iterator, it))) {
    const call = iterator[name]!.bind(iterator);
    intercept(target, name, (_, __, args) => step(rule, () => call(...args)));
  }
  return target;
}

/** It may be an entity or a service that lives on, so only its next reading is held, and only outside a transaction. */
function confineIterable(iterable: Methods, rule: Confinement): Methods {
  const key = Symbol.asyncIterator in iterable ? Symbol.asyncIterator : Symbol.iterator;
  const target = patchable(iterable);
  const own = Object.getOwnPropertyDescriptor(target, key);
  intercept(target, key, (_, iterate) => {
    if (own) Object.defineProperty(target, key, own);
    else Reflect.deleteProperty(target, key);
    confined.delete(target);
    return currentContext()?.transaction ? iterate() : confineIterator(step(rule, iterate) as Methods, rule);
  });
  return target;
}

function kindOf(value: unknown): Confine | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  // `in`, since a Proxy such as a mock or an RPC client may answer, or refuse, every name that is read.
  const byTag = Symbol.toStringTag in value && BY_TAG.get(value[Symbol.toStringTag]);
  if (byTag) return byTag;
  if ('_readableState' in value || '_writableState' in value) return confineNodeStream;
  if (isObservable(value)) return confineObservable;
  if ('subscribe' in value) return undefined;
  if (Symbol.asyncIterator in value) return 'next' in value ? confineIterator : confineIterable;
  return Symbol.iterator in value && isGeneratorFunction(value[Symbol.iterator])
    ? confineIterable
    : undefined;
}

export const isLazy = (value: unknown): boolean => kindOf(value) !== undefined;

/** Gives a lazy result whose work follows `rule`: the same object where that can be. Anything else is given back as it is. */
export function confine<T>(value: T, rule: Confinement): T {
  const kind = kindOf(value);
  if (!kind || confined.has(value as object)) return value;
  const result = kind(value as never, rule) as T & object;
  if (kind !== confineObservable) confined.add(result);
  return result;
}
