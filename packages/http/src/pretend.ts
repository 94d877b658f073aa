// Changes how a response looks, until the function that is returned is called. Deleting a property of Node's
// response would slow every later use of it, so that is avoided.
import { ServerResponse } from 'node:http';
import { assignMethod, type Method } from '../../core/src/internal';

type Flag = 'headersSent' | 'writableEnded';
type Flags = Partial<Record<Flag, boolean>> & { response: object };

/** An ordinary property, so that it is found through a proxy of the response, or an heir. */
const FLAGS = Symbol('transaction-scope');

const inherited = (target: object, name: string): unknown =>
  Reflect.get(Object.getPrototypeOf(target) as object, name, target);

const getterOf = (name: Flag): PropertyDescriptor => ({
  configurable: true,
  get(this: { [FLAGS]: Flags }): unknown {
    return this[FLAGS][name] || inherited(this[FLAGS].response, name);
  },
});
const GETTERS = { headersSent: getterOf('headersSent'), writableEnded: getterOf('writableEnded') };

export function pretendFlag(target: object, name: Flag): () => void {
  const own = Object.getOwnPropertyDescriptor(target, name);
  if (!own && target instanceof ServerResponse) {
    const flags = ((target as { [FLAGS]?: Flags })[FLAGS] ??= { response: target });
    Object.defineProperty(target, name, GETTERS[name]);
    flags[name] = true;
    return () => void (flags[name] = false);
  }
  Object.defineProperty(target, name, { configurable: true, writable: true, value: true });
  return () => void (own ? Object.defineProperty(target, name, own) : Reflect.deleteProperty(target, name));
}

export function pretendMethod(target: object, name: string, method: Method): () => void {
  const found = (target as Record<string, Method | undefined>)[name];
  // Express gives a response another prototype as it passes from one application to the next.
  const delegate: Method = (...args) => (inherited(target, name) as Method).apply(target, args);
  const previous = found && !Object.hasOwn(target, name) ? delegate : found;
  assignMethod(target, name, method);
  return () => assignMethod(target, name, previous);
}
