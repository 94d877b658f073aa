// Every use of the private parts of Nest is in this file: the metadata that its decorators leave, the way
// that it finds a handler's interceptors and calls it, and the way that a client passes on a reply.
import type { ExecutionContext } from '@nestjs/common';
import {
  bindScope,
  createSlot,
  currentContext,
  intercept,
  InvalidOperationError,
  type Method,
  type Transaction,
  watchLoadedModules,
} from '../../core/src/internal';
import { common, constants, interceptors } from './peers';

type Around = (handle: (args: unknown[]) => unknown, args: unknown[]) => unknown;

interface MetadataApi {
  getMetadata(key: string, target: object, property?: string): unknown;
}

const unsupported = (what: string): Error =>
  new InvalidOperationError('UNSUPPORTED', `TransactionInterceptor needs NestJS 11: ${what}.`);

function metadata(name: string, target: object, property?: string): unknown {
  const key = constants()[name];
  if (typeof key !== 'string') throw unsupported(`@nestjs/common has no ${name}`);
  return (Reflect as unknown as MetadataApi).getMetadata(key, target, property);
}

/** What `@UseInterceptors()` was given, on a class or a handler. */
export const interceptorsOf = (target: object): unknown[] =>
  (metadata('INTERCEPTORS_METADATA', target) as unknown[] | undefined) ?? [];

export const isSse = (context: ExecutionContext): boolean =>
  Boolean(metadata('SSE_METADATA', context.getHandler()));

const parameterKinds = (type: object, method: string): string[] =>
  Object.keys(metadata('ROUTE_ARGS_METADATA', type, method) ?? {}).map((key) => key.split(':')[0]!);

let answeringKinds: string[] | undefined;

/** How Nest records `@Res()` and `@Next()`, learnt by using them. */
function learnAnsweringKinds(): string[] {
  class Probe {}
  common().Res()(Probe.prototype, 'handle', 0);
  common().Next()(Probe.prototype, 'handle', 1);
  const kinds = parameterKinds(Probe, 'handle');
  if (new Set(kinds).size !== 2) throw unsupported('@Res() and @Next() have left no record');
  return kinds;
}

/** A decorator may have replaced the handler with a function of another name. */
function methodNameOf(context: ExecutionContext): string {
  const handler = context.getHandler();
  let owner = context.getClass().prototype as object | null;
  for (; owner; owner = Object.getPrototypeOf(owner) as object | null) {
    for (const name of [handler.name, ...Object.getOwnPropertyNames(owner)])
      if (Object.getOwnPropertyDescriptor(owner, name)?.value === handler) return name;
  }
  return handler.name;
}

/** Whether Nest leaves the response to the handler. */
export function answersItself(context: ExecutionContext): boolean {
  const [type, handler, method] = [context.getClass(), context.getHandler(), methodNameOf(context)];
  const kinds = (answeringKinds ??= learnAnsweringKinds());
  return (
    parameterKinds(type, method).some((kind) => kinds.includes(kind)) &&
    !metadata('RESPONSE_PASSTHROUGH_METADATA', type, method) &&
    !metadata('RENDER_METADATA', handler) &&
    typeof (metadata('REDIRECT_METADATA', handler) as { url?: unknown } | undefined)?.url !== 'string'
  );
}

const watched = new WeakSet<object>();
const watches = createSlot<Map<object, Around>>();

/**
 * Has `around` make Nest's call of the handler in `transaction`. An interceptor is never shown what the handler
 * returns, but Nest calls it as `handler.apply(...)`, so the function is given an `apply` of its own.
 */
export function aroundHandler(context: ExecutionContext, transaction: Transaction, around: Around): void {
  const handler = context.getHandler() as Method;
  if (!watched.has(handler)) {
    function apply(this: Method, self: unknown, args: unknown[] = []): unknown {
      const handle = (given: unknown[]): unknown => Function.prototype.apply.call(this, self, given);
      const watch = watches.get(currentContext()?.transaction)?.get(handler);
      return watch ? watch(handle, args) : handle(args);
    }
    Object.defineProperty(handler, 'apply', { configurable: true, writable: true, value: apply });
    watched.add(handler);
  }
  watches.set(transaction, (watches.get(transaction) ?? new Map<object, Around>()).set(handler, around));
}

interface InterceptorFinder {
  container: { getModules(): object };
  getGlobalMetadata(): unknown[];
}

let byApplication: WeakMap<object, object> | undefined;

/** Nest gives no global interceptor to gateways, or to a hybrid application's handlers without `inheritAppConfig`. */
export function interceptEverywhere(modules: object, interceptor: object): void {
  if (!byApplication) {
    const finder = interceptors().InterceptorsContextCreator?.prototype as InterceptorFinder | undefined;
    if (!finder?.getGlobalMetadata) throw unsupported('global interceptors are found in another way');
    intercept(finder, 'getGlobalMetadata', ({ container }, find, args) => {
      const found = find(...args) as unknown[];
      const ours = byApplication!.get(container.getModules());
      return !ours || found.includes(ours) ? found : [...found, ours];
    });
  }
  (byApplication ??= new WeakMap()).set(modules, interceptor);
}

const CLIENT_PROXY = /[\\/]@nestjs[\\/]microservices[\\/]client[\\/]client-proxy\.js$/;
const boundClients = new WeakSet<object>();

function bindReplies(exports: unknown): void {
  const client = (exports as { ClientProxy?: { prototype: { createObserver?: Method } } }).ClientProxy
    ?.prototype;
  if (!client?.createObserver || boundClients.has(client)) return;
  boundClients.add(client);
  intercept(client, 'createObserver', (_, create, args) => bindScope(create(...args) as Method));
}

/** A client's socket keeps the scope that it was opened in, and would lend it to a sender that has none. */
export const watchForClients = (): void => watchLoadedModules(CLIENT_PROXY, bindReplies);
