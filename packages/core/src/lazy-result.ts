// Generators, Observables and streams do their work when they are read, in their reader's context. This gives
// that work a context of its maker's choosing, and leaves the reader's own code in the reader's.
import type { Readable } from 'node:stream';
import { ReadableStream } from 'node:stream/web';
import { type Context, currentContext, runInContext } from './context';
import { intercept, type Method } from './intercept';

export interface Confinement {
  /** The context that the result was made in. */
  readonly maker: Context | undefined;
  /** The context for the result's work, when it is read in `reader`. */
  contextFor(reader: Context | undefined): Context | undefined;
  /** Told when the result fails. */
  fail?(error: unknown): void;
}

type Methods = Record<PropertyKey, Method>;
type Confine = (result: never, rule: Confinement) => void;

const READER_EVENTS = ['data', 'readable', 'end', 'error', 'close'];
const confined = new WeakSet<object>();

const has = (value: object, key: PropertyKey): boolean => typeof (value as Methods)[key] === 'function';
const within = <T>(rule: Confinement, action: () => T): T =>
  runInContext(rule.contextFor(currentContext()), action);

function step(rule: Confinement, action: () => unknown): unknown {
  const fail = (error: unknown): never => {
    rule.fail?.(error);
    throw error;
  };
  try {
    const result = within(rule, action) as Partial<Promise<unknown>> | undefined;
    return result?.then ? result.then(undefined, fail) : result;
  } catch (error) {
    return fail(error);
  }
}

function confineIterator(iterator: Methods, rule: Confinement): void {
  for (const name of ['next', 'return', 'throw'])
    if (has(iterator, name)) intercept(iterator, name, (_, call, args) => step(rule, () => call(...args)));
}

function confineIterable(iterable: Methods, rule: Confinement): void {
  intercept(iterable, Symbol.asyncIterator, (_, iterate) =>
    apply(confineIterator, within(rule, iterate) as object, rule),
  );
}

function confineObservable(observable: Methods, rule: Confinement): void {
  intercept(observable, 'subscribe', (_, subscribe, [first, error, complete]) => {
    const reader = currentContext();
    const producer = rule.contextFor(reader);
    const given = (first && typeof first === 'object' ? first : { next: first, error, complete }) as Methods;
    // RxJS knows its own subscribers by their class, and stops a source through them.
    const observer = has(given, 'add') ? given : (Object.create(given) as Methods);
    for (const name of ['next', 'error', 'complete']) {
      if (!has(given, name)) continue;
      const notify = given[name]!.bind(given);
      intercept(observer, name, (_, __, args) => {
        if (name === 'error') rule.fail?.(args[0]);
        return currentContext() === producer ? runInContext(reader, () => notify(...args)) : notify(...args);
      });
    }
    return runInContext(producer, () => subscribe(observer));
  });
}

function confineReadable(stream: Readable, rule: Confinement): void {
  let reader: Context | undefined;
  let producer = rule.contextFor(reader);
  // A stream also asks itself for more, and may have been flowing since it was made.
  const isOwn = (context: Context | undefined): boolean => context === producer || context === rule.maker;
  const noteReader = (context = currentContext()): void => {
    if (!isOwn(context)) producer = rule.contextFor((reader = context));
  };
  intercept(stream, 'on', (_, on, args) => {
    if (args[0] === 'data') noteReader();
    return on(...args);
  });
  intercept(stream, '_read', (_, read, args) => {
    noteReader();
    return runInContext(producer, () => read(...args));
  });
  const makersListeners = new Set(READER_EVENTS.flatMap((event) => stream.rawListeners(event)));
  intercept(stream, 'emit', (_, emit, [event, ...args]) => {
    if (!READER_EVENTS.includes(event as string)) return emit(event, ...args);
    // A reader that stops early destroys the stream with an AbortError.
    if (event === 'error' && (args[0] as Error | undefined)?.name !== 'AbortError') rule.fail?.(args[0]);
    const context = isOwn(currentContext()) ? reader : currentContext();
    const listeners = stream.rawListeners(event as string);
    if (!listeners.some((it) => makersListeners.has(it)))
      return runInContext(context, () => emit(event, ...args));
    for (const it of listeners)
      runInContext(makersListeners.has(it) ? producer : context, () => it.apply(stream, args));
    return true;
  });
}

function confineWebStream(stream: ReadableStream, rule: Confinement): void {
  intercept(stream, 'getReader', (_, getReader, args) => {
    const reader = getReader(...args) as Methods;
    for (const name of ['read', 'cancel'])
      intercept(reader, name, (_, call, given) => step(rule, () => call(...given)));
    return reader;
  });
  // These take a reader of their own, past `getReader`, so they are given a stream that goes through it.
  const relay = (): ReadableStream => {
    const reader = stream.getReader();
    return new ReadableStream(
      {
        async pull(controller) {
          const { done, value } = await reader.read();
          if (!done) return controller.enqueue(value);
          reader.releaseLock();
          controller.close();
        },
        cancel: (reason) => reader.cancel(reason).finally(() => reader.releaseLock()),
      },
      { highWaterMark: 0 },
    );
  };
  for (const name of ['pipeTo', 'pipeThrough', 'tee', 'values', Symbol.asyncIterator] as const) {
    intercept(stream, name, (_, original, args) =>
      stream.locked ? original(...args) : (relay()[name] as Method)(...args),
    );
  }
}

function confineResponse({ body }: Response, rule: Confinement): void {
  if (body) apply(confineWebStream, body, rule);
}

function kindOf(value: object): Confine | undefined {
  const tag: unknown = (value as Methods)[Symbol.toStringTag];
  if (tag === 'Response') return confineResponse;
  if (tag === 'Generator') return confineIterator;
  // `in`, since a Proxy such as a deep mock or an RPC client has a function for every name.
  if (Symbol.asyncIterator in value) {
    if ('getReader' in value) return confineWebStream;
    if ('_read' in value) return confineReadable;
    return 'next' in value && !('subscribe' in value) ? confineIterator : confineIterable;
  }
  // A Subject has `next`. It does no work of its own, and many share it.
  const isObservable = 'subscribe' in value && !('next' in value) && has(value, 'subscribe');
  const interop = (Symbol as { observable?: symbol }).observable;
  return isObservable && ('@@observable' in value || (interop && interop in value))
    ? confineObservable
    : undefined;
}

function apply<T extends object>(confineKind: Confine, value: T, rule: Confinement): T {
  // The scope that returned it first is the one that made it.
  if (confined.has(value)) return value;
  const target = Object.isExtensible(value) ? value : (Object.create(value) as T);
  confined.add(target);
  confineKind(target as never, rule);
  return target;
}

export const isLazy = (value: unknown): boolean =>
  typeof value === 'object' && value !== null && kindOf(value) !== undefined;

/** Changes a lazy result in place, so that its work follows `rule`. Anything else is given back as it is. */
export function confine<T>(value: T, rule: Confinement): T {
  return isLazy(value) ? apply(kindOf(value as object)!, value as T & object, rule) : value;
}
