import { ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import {
  type Context,
  currentContext,
  intercept,
  type Method,
  runInContext,
  setImmediate,
} from '../../core/src/internal';
import { saveHeaders } from './headers';
import { HeldOutput, type Sender, SENDERS } from './held-output';
import { afterRequest, type RequestScope } from './request-scope';

/** Holds back what is written to a Node response until the transaction is over. */
export class ResponseGate {
  readonly #scope: RequestScope;
  readonly #response: ServerResponse;
  readonly #onFailure: (error: unknown) => void;
  readonly #send = new Map<Sender, Method>();
  readonly #restoreHeaders: () => void;
  #state: 'watching' | 'waiting' | 'open' | 'dropped' = 'watching';
  #held: HeldOutput | undefined;
  #sent: Promise<void> | undefined;
  #writer: Context | undefined;
  #piped: Readable | undefined;

  /** `onFailure` answers the client in place of a response whose commit has failed. */
  constructor(scope: RequestScope, response: ServerResponse, onFailure: (error: unknown) => void) {
    this.#scope = scope;
    this.#response = response;
    this.#onFailure = onFailure;
    this.#restoreHeaders = saveHeaders(response);
    for (const name of SENDERS) {
      const send = Reflect.get(response, name) as Method | undefined;
      if (!send) continue;
      this.#send.set(name, send.bind(response));
      intercept(response, name as 'write', (_, __, args) => this.#call(name, args));
    }
    intercept(response, 'emit', (_, emit, args) => {
      if (args[0] === 'pipe') this.#piped ??= args[1] as Readable;
      // It comes from the socket, and a stream that goes on from there would have left its scope.
      return args[0] === 'drain' ? runInContext(this.#writer, () => emit(...args)) : emit(...args);
    });
  }

  /** Resolves once a response that is being held has been sent or dropped. */
  get sent(): Promise<void> | undefined {
    return this.#sent;
  }

  /** For a framework that has ended the transaction itself: what is written from now on goes straight out. */
  open(): void {
    if (this.#state === 'watching') this.#flush();
  }

  /** The handler has failed. Rolls back and drops its response, unless the commit has begun. */
  async fail(error: unknown): Promise<void> {
    if (!this.#scope.isDecided && this.#held) this.discard();
    await Promise.all([this.#scope.fail(error), this.#sent]);
    this.open();
  }

  /** Puts the response back as it was before the handler, for an error to be sent in its place. */
  discard(): void {
    const [response, piped] = [this.#response, this.#piped];
    this.#state = 'dropped';
    this.#takeHeld();
    this.#restoreHeaders();
    response.statusCode = 500;
    if (response instanceof ServerResponse) response.statusMessage = '';
    piped?.unpipe?.(response);
    response.once('close', () => piped?.destroy?.());
    // Later middleware, such as compression, has wrapped these and seen the end already, so it is passed over.
    // The handler may still be writing, and is known by its scope.
    for (const [name, send] of this.#send)
      intercept(response, name as 'write', (_, __, args) =>
        this.#scope.isCurrent ? this.#call(name, args) : send(...args),
      );
  }

  #call(name: Sender, args: unknown[]): unknown {
    if (name === 'write' && this.#state !== 'dropped') this.#writer = currentContext();
    if (this.#state === 'open' || (name === 'flush' && !this.#held)) return this.#send.get(name)!(...args);
    if (this.#state !== 'dropped') this.#hold(name, args);
    return name === 'write' ? this.#held?.isFull === false : this.#response;
  }

  #hold(name: Sender, args: unknown[]): void {
    if (this.#held) this.#held.add(name, args);
    else this.#held = new HeldOutput(this.#response, name, args);
    // These two send nothing by themselves.
    if (name === 'writeHead' || name === 'flush' || this.#state === 'waiting') return;
    this.#state = 'waiting';
    this.#scope.completed = true;
    this.#sent = afterRequest(() => this.#decide(this.#held!.status));
  }

  async #decide(status: number): Promise<void> {
    // A handler that throws or queries straight after responding is heard first.
    await new Promise((resolve) => setImmediate(resolve));
    if (this.#state === 'dropped') return;
    try {
      await this.#scope.respond(status);
      this.#flush();
    } catch (error) {
      if (this.#state === 'open' && this.#response.headersSent)
        return void this.#response.destroy(error as Error);
      this.discard();
      this.#onFailure(error);
    }
  }

  #takeHeld(): HeldOutput | undefined {
    const held = this.#held;
    this.#held = undefined;
    held?.stopPretending();
    return held;
  }

  #flush(): void {
    this.#state = 'open';
    const held = this.#takeHeld();
    if (!held) return;
    this.#response.statusCode = held.status;
    let hasRoom = false;
    for (const [name, args] of held.calls) {
      const result = this.#send.get(name)!(...args);
      if (name === 'write' || name === 'end') hasRoom = result === true;
    }
    // The writer was told to wait. Had the real write said so too, the real drain would follow.
    if (held.isFull && hasRoom) this.#response.emit('drain');
  }
}
