import { ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import { assignMethod, type Context, currentContext, intercept, setImmediate } from '../../core/src/internal';
import { saveHeaders } from './headers';
import { HeldOutput } from './held-output';
import { probeFile } from './http2-file';
import { holdPushes } from './http2-push';
import { isClosed, whenClosed } from './node-request';
import { type Call, FILE_SENDERS, isWriteHead, type Outlet, outletsOf, sendersOf, streamOf } from './outlet';
import { Rehearsal } from './rehearsal';
import { afterRequest, type RequestScope } from './request-scope';
import { WaitingWriters } from './waiting-writers';

/** Holds back what is written to a Node response until the transaction is over. */
export class ResponseGate {
  readonly #scope: RequestScope;
  readonly #response: ServerResponse;
  readonly #onFailure: (error: unknown) => void;
  readonly #senders: Omit<Call, 'args'>[];
  readonly #restoreHeaders: () => void;
  readonly #writers: WaitingWriters;
  readonly #piped: [Readable, Outlet][] = [];
  /** Where the held calls came from. */
  readonly #callers = new Set<Context | undefined>();
  #state: 'watching' | 'waiting' | 'open' | 'dropped' = 'watching';
  #held: HeldOutput | undefined;
  #sent: Promise<void> | undefined;
  #failure: { error: unknown } | undefined;

  /** `onFailure` answers the client in place of a response whose commit has failed. */
  constructor(scope: RequestScope, response: ServerResponse, onFailure: (error: unknown) => void) {
    this.#scope = scope;
    this.#response = response;
    this.#onFailure = onFailure;
    this.#restoreHeaders = saveHeaders(response);
    this.#writers = new WaitingWriters(response);
    this.#senders = sendersOf(response);
    this.#route((call) => this.#call(call));
    for (const outlet of outletsOf(response))
      outlet.on('pipe', (source: Readable) => this.#state === 'open' || this.#piped.push([source, outlet]));
    const stream = streamOf(response);
    if (stream) holdPushes(scope, stream);
  }

  /** Resolves once a response that is being held has been sent or dropped. */
  get sent(): Promise<void> | undefined {
    return this.#sent;
  }

  /** Call it after middleware that may have wrapped the response, and before the handler listens to it. */
  followWrappers(): void {
    this.#writers.followListeners();
  }

  /** For a framework that has ended the transaction itself: what is written from now on goes straight out. */
  open(): void {
    if (this.#state === 'watching') this.#flush();
  }

  /** The handler has failed. Rolls back and drops its response, unless the commit has begun. */
  async fail(error: unknown): Promise<void> {
    if (!this.#scope.isDecided) {
      this.#failure = { error };
      if (this.#held) this.discard(error);
    }
    await Promise.all([this.#scope.fail(error), this.#sent]);
    this.open();
  }

  /** Puts the response back as it was before the handler, for `error` to be sent in its place. */
  discard(error: unknown): void {
    const response = this.#response;
    this.#held?.stopPretending();
    this.#drop(error);
    this.#restoreHeaders();
    response.statusCode = 500;
    const stream = streamOf(response);
    if (stream) {
      intercept(stream, 'sendTrailers', (_, send) => stream.sentTrailers ?? send({}));
    } else if (response instanceof ServerResponse) {
      response.statusMessage = '';
      response.addTrailers({});
    }
    // Later middleware, such as compression, has wrapped these and seen the end already, so it is passed over.
    this.#route((call) => (this.#isFromHandler() ? this.#call(call) : call.send(...call.args)));
  }

  #route(take: (call: Call) => unknown): void {
    for (const { outlet, name, send } of this.#senders)
      assignMethod(outlet, name, (...args) => take({ outlet, name, send, args }));
  }

  /** The handler may still be writing after its response was dropped, and is known by its context. */
  #isFromHandler(): boolean {
    const context = currentContext();
    if (this.#scope.isCurrent || (context && this.#callers.has(context))) return true;
    return this.#response.writableEnded && isClosed(this.#response);
  }

  #call(call: Call): unknown {
    if (call.name === 'write') this.#writers.noteWriter();
    if (this.#state === 'open' || this.#startsNothing(call)) return call.send(...call.args);
    // It would go out ahead of the error's response, and vouch for work that is being rolled back.
    if (this.#state === 'watching' && this.#failure && this.#scope.isCurrent)
      this.discard(this.#failure.error);
    if (this.#state === 'dropped') return this.#writers.answer(this.#writers.adopt(call));
    if (FILE_SENDERS.includes(call.name) && !this.#held) return this.#probe(call);
    return this.#hold(call);
  }

  #startsNothing({ outlet, name, args }: Call): boolean {
    if (name === 'flush') return !this.#held;
    if (this.#state === 'dropped') return false;
    // With an error code, or with no response, it is a reset.
    if (name === 'close') return !this.#held || Boolean(args[0]);
    // Node itself ends a stream that has been reset.
    const stream = streamOf(this.#response);
    return name === 'end' && outlet === stream && stream.closed && args.length === 0;
  }

  #probe(call: Call): void {
    const failure = this.#failure;
    probeFile(call, (rest) => {
      if (this.#failure !== failure || this.#state === 'dropped') return;
      if (this.#state === 'open') rest.send(...rest.args);
      else this.#hold(rest);
    });
  }

  #hold(given: Call): unknown {
    const response = this.#response;
    if (!this.#held && given.outlet === response && !isWriteHead(given.name)) this.#implyHead(given);
    const call = this.#writers.adopt(given);
    this.#callers.add(currentContext());
    if (this.#held) {
      this.#held.add(call);
    } else {
      this.#held = new HeldOutput(response, call);
      this.followWrappers();
    }
    // These send nothing by themselves.
    if (this.#state === 'watching' && !isWriteHead(call.name) && call.name !== 'flush') {
      this.#state = 'waiting';
      this.#scope.completed = true;
      this.#sent = afterRequest(() => this.#decide(this.#held!.status));
    }
    return this.#writers.answer(call);
  }

  /** As Node does at the first write. Later middleware waits for it, to choose an encoding or change the status. */
  #implyHead(call: Call): void {
    // A bad argument must leave the head unwritten.
    new Rehearsal(this.#response, false).play(call);
    this.#response.writeHead(this.#response.statusCode);
    this.#held?.implyHead();
  }

  async #decide(status: number): Promise<void> {
    // A handler that throws or queries straight after responding is heard first.
    await new Promise((resolve) => setImmediate(resolve));
    if (this.#state === 'dropped') return;
    try {
      await this.#scope.respond(status);
      this.#flush();
    } catch (error) {
      if (this.#state === 'open' && this.#response.headersSent) {
        this.#drop(error);
        return void this.#response.destroy(error as Error);
      }
      this.discard(error);
      this.#onFailure(error);
    }
  }

  #drop(error: unknown): void {
    this.#state = 'dropped';
    this.#held = undefined;
    this.#writers.dropped(error);
    for (const [source, outlet] of this.#piped.splice(0)) {
      source.unpipe?.(outlet);
      whenClosed(this.#response, () => source.destroy?.());
    }
  }

  #flush(): void {
    const held = this.#held;
    const hasHungUp = isClosed(this.#response);
    this.#state = 'open';
    this.#held = undefined;
    const isFull = held?.send() ?? false;
    // A response that has closed would give the writers neither callback nor drain.
    if (held && hasHungUp) this.#drop(undefined);
    else this.#writers.sent(isFull);
  }
}
