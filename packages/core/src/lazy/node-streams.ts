import type { Duplex } from 'node:stream';
import { type Context, currentContext, inContext, runInContext } from '../context';
import { intercept, type Method } from '../intercept';
import type { Confinement } from './confinement';

const READER_EVENTS = ['data', 'readable', 'end', 'error', 'close'];

export function confineNodeStream(stream: Duplex, rule: Confinement): Duplex {
  let reader: Context | undefined;
  let producer = rule.contextFor(reader);
  // A stream also asks itself for more, and may have been flowing since it was made.
  const isOwn = (context: Context | undefined): boolean => context === producer || context === rule.maker;
  const noteReader = (context = currentContext()): void => {
    if (!isOwn(context) && context !== reader) producer = rule.contextFor((reader = context));
  };
  intercept(stream, 'on', (_, on, args) => {
    if (args[0] === 'data') noteReader();
    return on(...args);
  });
  for (const name of ['_read', '_write', '_writev', '_final', '_destroy'] as const) {
    if (typeof stream[name] !== 'function') continue;
    intercept(stream, name, (_, work, args) => {
      const caller = currentContext();
      // A reader that fails or stops early destroys the stream too, which is no failure of the stream's.
      if (name === '_destroy' && args[0] && isOwn(caller)) rule.fail?.(args[0]);
      noteReader();
      const back = isOwn(caller) ? producer : caller;
      const inCallers = (arg: unknown): unknown =>
        typeof arg === 'function' ? inContext(back, arg as Method) : arg;
      return runInContext(producer, () => work(...args.slice(0, -1), ...args.slice(-1).map(inCallers)));
    });
  }

  const makersListeners = new Set(READER_EVENTS.flatMap((event) => stream.rawListeners(event)));
  intercept(stream, 'emit', (_, emit, [event, ...args]) => {
    if (!READER_EVENTS.includes(event as string)) return emit(event, ...args);
    const context = isOwn(currentContext()) ? reader : currentContext();
    const listeners = stream.rawListeners(event as string);
    if (!listeners.some((it) => makersListeners.has(it)))
      return runInContext(context, () => emit(event, ...args));
    for (const it of listeners)
      runInContext(makersListeners.has(it) ? producer : context, () => it.apply(stream, args));
    return true;
  });
  return stream;
}
