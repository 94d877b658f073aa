import type { ServerResponse } from 'node:http';
import { setImmediate } from 'node:timers';
import type { Method } from '../../core/src/intercept';
import { saveHeaders } from './headers';
import { afterRequest, type RequestScope } from './request-scope';

const SENDERS = ['writeHead', 'write', 'end', 'flushHeaders'] as const;
const SETTERS = ['setHeader', 'appendHeader', 'removeHeader'] as const;
type Sender = (typeof SENDERS)[number];

function define(target: object, name: string, descriptor: PropertyDescriptor): void {
  Object.defineProperty(target, name, { configurable: true, ...descriptor });
}

function headersSent(): never {
  const error = new Error('Cannot set headers after they are sent to the client');
  throw Object.assign(error, { code: 'ERR_HTTP_HEADERS_SENT' });
}

/** Holds back what is written to a Node response until the transaction is over. To the writer, it seems sent. */
export class ResponseGate {
  readonly #scope: RequestScope;
  readonly #response: ServerResponse;
  readonly #onFailure: (error: unknown) => void;
  readonly #send = {} as Record<Sender, Method>;
  readonly #restoreHeaders: () => void;
  #held: [Sender, unknown[]][] = [];
  #status = 0;
  #disguise: [string, PropertyDescriptor | undefined][] = [];
  #state: 'watching' | 'waiting' | 'open' | 'dropped' = 'watching';
  #sent: Promise<void> | undefined;

  /** `onFailure` answers the client in place of a response whose commit has failed. */
  constructor(scope: RequestScope, response: ServerResponse, onFailure: (error: unknown) => void) {
    this.#scope = scope;
    this.#response = response;
    this.#onFailure = onFailure;
    this.#restoreHeaders = saveHeaders(response);
    for (const name of SENDERS) {
      this.#send[name] = (response[name] as Method | undefined)?.bind(response) ?? (() => {});
      define(response, name, { writable: true, value: (...args: unknown[]) => this.#call(name, args) });
    }
  }

  /** For a framework that has ended the transaction itself: what is written from now on goes straight out. */
  open(): void {
    if (this.#state === 'watching') this.#flush();
  }

  /** The handler has failed. Rolls back and drops its response, unless the commit has begun. */
  async fail(error: unknown): Promise<void> {
    if (!this.#scope.isDecided && this.#held.length > 0) this.discard();
    await Promise.all([this.#scope.fail(error), this.#sent]);
    this.open();
  }

  /** Resolves once a response that is being held has been sent or dropped. */
  get sent(): Promise<void> | undefined {
    return this.#sent;
  }

  #call(name: Sender, args: unknown[]): unknown {
    if (this.#state === 'open') return this.#send[name](...args);
    if (this.#state !== 'dropped') this.#hold(name, args);
    return name === 'write' ? false : this.#response;
  }

  #hold(name: Sender, args: unknown[]): void {
    if (this.#held.length === 0) {
      this.#status = name === 'writeHead' ? Number(args[0]) : this.#response.statusCode;
      this.#pretend('headersSent', true);
      for (const setter of SETTERS) this.#pretend(setter, headersSent);
    } else if (name === 'writeHead') {
      headersSent();
    }
    this.#held.push([name, args]);
    if (name === 'end') this.#pretend('writableEnded', true);
    // writeHead alone sends nothing.
    if (name === 'writeHead' || this.#state === 'waiting') return;
    this.#state = 'waiting';
    this.#scope.completed = true;
    this.#sent = afterRequest(() => this.#decide());
  }

  async #decide(): Promise<void> {
    // A handler that throws straight after responding is heard first.
    await new Promise(setImmediate);
    if (this.#state === 'dropped') return;
    try {
      await this.#scope.respond(this.#status);
      this.#flush();
    } catch (error) {
      if (this.#state === 'open' && this.#response.headersSent)
        return void this.#response.destroy(error as Error);
      this.discard();
      this.#onFailure(error);
    }
  }

  #pretend(name: string, value: unknown): void {
    this.#disguise.unshift([name, Object.getOwnPropertyDescriptor(this.#response, name)]);
    define(this.#response, name, { value, writable: true });
  }

  #release(): [Sender, unknown[]][] {
    for (const [name, own] of this.#disguise.splice(0)) {
      if (own) define(this.#response, name, own);
      else Reflect.deleteProperty(this.#response, name);
    }
    return this.#held.splice(0);
  }

  #flush(): void {
    this.#state = 'open';
    const held = this.#release();
    if (held.length > 0) this.#response.statusCode = this.#status;
    let hasRoom = false;
    for (const [name, args] of held) {
      const result = this.#send[name](...args);
      if (name === 'write' || name === 'end') hasRoom = result === true;
    }
    // The writer was told to wait. Had the real write said so too, the real drain would follow.
    if (hasRoom) this.#response.emit('drain');
  }

  /** Puts the response back as it was before the handler, for an error to be sent in its place. */
  discard(): void {
    this.#state = 'dropped';
    this.#release();
    this.#restoreHeaders();
    this.#response.statusCode = 500;
    if (this.#response.statusMessage) this.#response.statusMessage = '';
    // Later middleware, such as compression, has wrapped these and seen the end already, so it is passed over.
    // The handler may still be writing, and is known by its scope.
    for (const name of SENDERS) {
      const value = (...args: unknown[]): unknown =>
        this.#scope.isCurrent ? this.#call(name, args) : this.#send[name](...args);
      define(this.#response, name, { writable: true, value });
    }
  }
}

/** For a response that the framework was told to leave alone, and so has no error path. */
export function sendBareFailure(response: ServerResponse): void {
  response.end('Internal Server Error');
}
