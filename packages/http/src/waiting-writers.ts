import { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';
import {
  type Context,
  currentContext,
  intercept,
  interceptByAssignment,
  type Method,
  runInContext,
  setTimeout,
} from '../../core/src/internal';
import { resumePipelines } from './private-api';
import { whenClosed } from './node-request';
import { type Call, type Outlet, outletsOf } from './outlet';
import { afterRequest } from './request-scope';

/** Whoever waits for a callback or a drain from output that is held, and goes on whatever becomes of it. */
export class WaitingWriters {
  readonly #response: ServerResponse;
  readonly #callbacks = new Set<Method>();
  readonly #owedDrain = new Set<Outlet>();
  /** Drain listeners that middleware has taken for a stream of its own, where `emit` does not reach them. */
  readonly #diverted = new Set<Method>();
  #wrapped: WeakSet<Method> | undefined;
  #state: 'holding' | 'sent' | 'dropped' = 'holding';
  #writer: Context | undefined;
  #size = 0;
  #error: unknown;
  #isWatching = false;
  #hasEnded = false;
  #ownOn: unknown;

  constructor(response: ServerResponse) {
    this.#response = response;
    this.followListeners();
    // It comes from the socket, and a stream that goes on from there would have left its scope.
    for (const outlet of outletsOf(response))
      interceptByAssignment(outlet, 'emit', (_, emit, args) =>
        args[0] === 'drain' ? runInContext(this.#writer, () => emit(...args)) : emit(...args),
      );
  }

  /** Looks out for drain listeners, if middleware such as compression has replaced `on`. */
  followListeners(): void {
    if (!Object.hasOwn(this.#response, 'on') || Reflect.get(this.#response, 'on') === this.#ownOn) return;
    intercept(this.#response, 'on', (response, on, args) => {
      const [event, listener] = args as [string, Method];
      if (event !== 'drain' || this.#wrapped?.has(listener)) return on(...args);
      if (this.#state === 'dropped') return EventEmitter.prototype.on.call(response, event, listener);
      const wrapped = (): unknown => runInContext(this.#writer, () => listener.call(response));
      // `listener` is how removeListener knows a wrapper.
      (this.#wrapped ??= new WeakSet()).add(Object.assign(wrapped, { listener }));
      const result = on(event, wrapped);
      if (this.#state === 'holding' && !this.#hears(wrapped)) this.#diverted.add(wrapped);
      return result;
    });
    this.#ownOn = Reflect.get(this.#response, 'on');
  }

  /** The next drain is for the calling code. */
  noteWriter(): void {
    this.#writer = currentContext();
  }

  /** Gives the call with a callback that fires once, and at the latest when the response has closed. */
  adopt(call: Call): Call {
    const index = call.args.findIndex((arg) => typeof arg === 'function');
    if (index < 0) return call;
    const given = call.args[index] as Method;
    // That of `end` is a listener for `finish`, which follows the request.
    const context = call.name === 'write' ? currentContext() : undefined;
    const callback: Method = (...args) =>
      this.#callbacks.delete(callback) && runInContext(context, () => given(...args));
    this.#callbacks.add(callback);
    if (this.#state === 'dropped') this.#wakeWhenClosed();
    return { ...call, args: call.args.map((arg, i) => (i === index ? callback : arg)) };
  }

  /** Counts a call that has not been sent. Gives what the call returns. */
  answer({ outlet, name, args }: Call): unknown {
    if (name === 'end') {
      this.#hasEnded = true;
      if (this.#owedDrain.size > 0) this.#owedDrain.clear();
      if (this.#state === 'dropped') this.#wakeWhenClosed();
    }
    if (name !== 'write') return outlet;
    this.#size += (args[0] as { length?: number } | undefined)?.length ?? 0;
    if (this.#size < outlet.writableHighWaterMark) return true;
    this.#owedDrain.add(outlet);
    if (this.#state === 'dropped') this.#wakeWhenClosed();
    return false;
  }

  /** The output has gone out. If it did not fill the response, no real drain will come. */
  sent(isFull: boolean): void {
    this.#state = 'sent';
    if (this.#callbacks.size > 0) this.#wakeWhenClosed();
    if (this.#owedDrain.size + this.#diverted.size === 0) return;
    if (!isFull) this.#drain();
    this.#owedDrain.clear();
    this.#diverted.clear();
  }

  /** The output will never go out. Its writers go on only after the close, so as not to disturb an error's response. */
  dropped(error: unknown): void {
    this.#state = 'dropped';
    this.#error = error;
    this.#wakeWhenClosed();
  }

  #hears(listener: Method): boolean {
    return this.#response.rawListeners('drain').includes(listener);
  }

  #drain(): void {
    const outlets = [...this.#owedDrain];
    const diverted = [...this.#diverted].filter((it) => !this.#hears(it));
    this.#owedDrain.clear();
    this.#size = 0;
    for (const outlet of outlets) outlet.emit('drain');
    if (outlets.length > 0 || (this.#state === 'dropped' && !this.#hasEnded))
      for (const listener of diverted) listener();
  }

  #wakeWhenClosed(): void {
    if (this.#isWatching) return;
    this.#isWatching = true;
    // A timer, so that a writer which never looks for the close cannot take the whole event loop.
    whenClosed(this.#response, () => afterRequest(() => setTimeout(() => this.#wake(), 1).unref()));
  }

  #wake(): void {
    this.#isWatching = false;
    const isWhole = this.#state === 'sent' && this.#response.writableFinished;
    const error = isWhole ? undefined : (this.#error ?? new Error('The response closed before it was sent.'));
    for (const callback of [...this.#callbacks]) callback(error);
    if (this.#state !== 'dropped') return;
    this.#drain();
    if (this.#hasEnded) resumePipelines(outletsOf(this.#response), this.#diverted);
  }
}
