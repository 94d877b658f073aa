import { ServerResponse } from 'node:http';
import type { Method } from '../../core/src/internal';

/** `flush` is what compression adds. */
export const SENDERS = ['writeHead', 'write', 'end', 'flushHeaders', 'flush'] as const;
export type Sender = (typeof SENDERS)[number];

function headersSent(): never {
  const error = new Error('Cannot set headers after they are sent to the client');
  throw Object.assign(error, { code: 'ERR_HTTP_HEADERS_SENT' });
}

/** Calls that would have sent part of a response. While they are held, the response acts as if they had. */
export class HeldOutput {
  readonly status: number;
  readonly calls: [Sender, unknown[]][] = [];
  readonly #response: ServerResponse;
  /** Takes the same calls, so that a bad argument throws now rather than after the commit. */
  readonly #rehearsal = new ServerResponse({ method: 'POST' } as never);
  readonly #replaced: [string, PropertyDescriptor | undefined][] = [];
  #size = 0;

  constructor(response: ServerResponse, name: Sender, args: unknown[]) {
    this.#response = response;
    this.#rehearsal.statusCode = response.statusCode;
    this.#rehearsal.on('error', () => {});
    this.add(name, args);
    this.status = response.statusCode = this.#rehearsal.statusCode;
    this.#pretend('headersSent', true);
    this.#pretend('_implicitHeader', () => {});
    for (const setter of ['setHeader', 'appendHeader', 'removeHeader']) this.#pretend(setter, headersSent);
  }

  get isFull(): boolean {
    return this.#size >= this.#response.writableHighWaterMark;
  }

  add(name: Sender, args: unknown[]): void {
    if (name !== 'flush')
      (this.#rehearsal[name] as Method)(...args.filter((arg) => typeof arg !== 'function'));
    this.calls.push([name, args]);
    if (name === 'write') this.#size += (args[0] as string | Uint8Array).length;
    if (name === 'end') this.#pretend('writableEnded', true);
  }

  #pretend(name: string, value: unknown): void {
    this.#replaced.unshift([name, Object.getOwnPropertyDescriptor(this.#response, name)]);
    Object.defineProperty(this.#response, name, { configurable: true, writable: true, value });
  }

  stopPretending(): void {
    for (const [name, own] of this.#replaced) {
      if (own) Object.defineProperty(this.#response, name, own);
      else Reflect.deleteProperty(this.#response, name);
    }
  }
}
