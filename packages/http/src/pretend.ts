// Changes how a response looks, until the function that is returned is called. Deleting a property of Node's
// response would slow every later use of it, so that is avoided.
import { ServerResponse } from 'node:http';
import { createSlot, type Method } from '../../core/src/internal';

type Flag = 'headersSent' | 'writableEnded';

const raised = createSlot<Partial<Record<Flag, boolean>>>();

const getterOf = (name: Flag): PropertyDescriptor => ({
  configurable: true,
  get(this: object): unknown {
    return raised.get(this)?.[name] || Reflect.get(Object.getPrototypeOf(this) as object, name, this);
  },
});
const GETTERS = { headersSent: getterOf('headersSent'), writableEnded: getterOf('writableEnded') };

export function pretendFlag(target: object, name: Flag): () => void {
  const flags = raised.get(target) ?? {};
  if (flags[name] === undefined && target instanceof ServerResponse && !Object.hasOwn(target, name)) {
    raised.set(target, flags);
    Object.defineProperty(target, name, GETTERS[name]);
    flags[name] = true;
    return () => void (flags[name] = false);
  }
  const own = Object.getOwnPropertyDescriptor(target, name);
  Object.defineProperty(target, name, { configurable: true, writable: true, value: true });
  return () => void (own ? Object.defineProperty(target, name, own) : Reflect.deleteProperty(target, name));
}

export function pretendMethod(target: object, name: string, method: Method): () => void {
  const methods = target as Record<string, unknown>;
  const previous = methods[name];
  methods[name] = method;
  return () => void (methods[name] = previous);
}
