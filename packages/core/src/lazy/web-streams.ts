// A runtime's own code reads a web stream past any method that is patched, so a second stream relays it.
import {
  ReadableStream,
  type ReadableStreamDefaultReader,
  WritableStream,
  type WritableStreamDefaultWriter,
} from 'node:stream/web';
import { intercept, type Method } from '../intercept';
import { type Confinement, type Methods, step } from './confinement';

function isOfBytes(stream: ReadableStream): boolean {
  try {
    stream.getReader({ mode: 'byob' }).releaseLock();
    return true;
  } catch {
    return false;
  }
}

/** Holds the lock only while it reads, so that the stream is free again whenever its reader stops. */
function relay(
  stream: ReadableStream,
  rule: Confinement,
  getReader = () => stream.getReader(),
): ReadableStream {
  let reader: ReadableStreamDefaultReader | undefined;
  const source = {
    type: isOfBytes(stream) ? 'bytes' : undefined,
    async pull(controller: { enqueue: Method; close: Method; byobRequest?: { respond: Method } | null }) {
      reader = getReader();
      const { done, value } = await step(rule, () => reader!.read()).finally(() => reader!.releaseLock());
      if (!done) return void controller.enqueue(value);
      controller.close();
      controller.byobRequest?.respond(0);
    },
    cancel: (reason: unknown) => step(rule, () => (stream.locked ? reader! : stream).cancel(reason)),
  };
  return new ReadableStream(source as never, { highWaterMark: 0 });
}

/** For a stream that cannot be replaced: a subclass, or the body of a Response. */
function confineInPlace(stream: ReadableStream, rule: Confinement): ReadableStream {
  const getReader = stream.getReader.bind(stream) as () => ReadableStreamDefaultReader;
  intercept(stream, 'getReader', (_, original, args) => {
    const reader = original(...args) as Methods;
    for (const name of ['read', 'cancel'])
      intercept(reader, name, (_, call, given) => step(rule, () => call(...given)));
    return reader;
  });
  for (const name of ['pipeTo', 'pipeThrough', 'tee', 'values', Symbol.asyncIterator] as const) {
    intercept(stream, name, (_, original, args) =>
      stream.locked ? original(...args) : (relay(stream, rule, getReader)[name] as Method)(...args),
    );
  }
  return stream;
}

export function confineReadable(stream: ReadableStream, rule: Confinement): ReadableStream {
  if (stream.locked) return stream;
  if (stream.constructor.name !== 'ReadableStream') return confineInPlace(stream, rule);
  return Object.assign(relay(stream, rule), Object.fromEntries(Object.entries(stream)));
}

export function confineWritable(stream: WritableStream, rule: Confinement): WritableStream {
  if (stream.locked) return stream;
  let writer: WritableStreamDefaultWriter | undefined;
  const forward = (name: 'write' | 'close' | 'abort') => (value?: unknown) =>
    step(rule, () => (writer ??= stream.getWriter())[name](value));
  return new WritableStream({ write: forward('write'), close: forward('close'), abort: forward('abort') });
}

export function confineTransform(
  pair: { readable: ReadableStream; writable: WritableStream },
  rule: Confinement,
): object {
  return Object.defineProperties(pair, {
    readable: { value: confineReadable(pair.readable, rule), configurable: true },
    writable: { value: confineWritable(pair.writable, rule), configurable: true },
  });
}

export function confineResponse(response: Response, rule: Confinement): Response {
  // Bun forgets the content type of a text once its `body` has been looked at, and such a body runs no code.
  const { Bun } = globalThis as { Bun?: { inspect(value: unknown): string } };
  if (Bun && /\n {2}(?:Blob|FileRef) [^\n]*\n}$/.test(Bun.inspect(response))) return response;
  const { headers, body, status, statusText } = response;
  if (!body || body.locked) return response;
  if (process.versions.deno)
    return new Response(relay(body as ReadableStream, rule) as never, { headers, status, statusText });
  confineInPlace(body as ReadableStream, rule);
  return response;
}
