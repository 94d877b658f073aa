import type { ServerResponse } from 'node:http';
import type { Method } from '../../core/src/internal';
import { type Call, isWriteHead, outletsOf, STREAM_HEADS, streamOf } from './outlet';
import { pretendFlag, pretendMethod } from './pretend';
import { headersSent, Rehearsal } from './rehearsal';

/** Headers and options, which their owner is free to change once the call has returned. */
function copy(arg: unknown): unknown {
  if (Array.isArray(arg)) return [...(arg as unknown[])];
  return typeof arg === 'object' && arg ? { ...arg } : arg;
}

/** Calls that would have sent part of a response. While they are held, the response acts as if they had. */
export class HeldOutput {
  readonly #response: ServerResponse;
  readonly #rehearsal: Rehearsal;
  readonly #calls: Call[] = [];
  readonly #pretences: (() => void)[] = [];
  #impliedHead: Call | undefined;

  constructor(response: ServerResponse, first: Call) {
    this.#response = response;
    this.#rehearsal = new Rehearsal(response);
    this.add(first);
    response.statusCode = this.status;
    for (const outlet of outletsOf(response)) this.#pretences.push(pretendFlag(outlet, 'headersSent'));
    this.#pretend('_implicitHeader', () => {});
    for (const setter of ['setHeader', 'appendHeader', 'removeHeader'])
      this.#pretend(setter, () => headersSent(response));
  }

  get status(): number {
    return this.#rehearsal.status;
  }

  add(call: Call): void {
    const { outlet, name, args, send } = call;
    this.#rehearsal.play(call);
    // A file's path or handle comes before the headers.
    const isData = (i: number): boolean =>
      isWriteHead(name) || name === 'respond' || (STREAM_HEADS.includes(name) && i > 0);
    this.#calls.push({ outlet, name, send, args: args.map((arg, i) => (isData(i) ? copy(arg) : arg)) });
    if (name === 'end') this.#pretences.push(pretendFlag(outlet, 'writableEnded'));
  }

  /** The head was not asked for, but implied by a write. Node sends it with that write, and can then count the length. */
  implyHead(): void {
    this.#impliedHead = this.#calls.shift();
  }

  #pretend(name: string, method: Method): void {
    this.#pretences.push(pretendMethod(this.#response, name, method));
  }

  stopPretending(): void {
    while (this.#pretences.length > 0) this.#pretences.pop()!();
  }

  /** Makes the calls. Gives true if the last write found no room, so that a real drain will follow. */
  send(): boolean {
    const [response, head, stream] = [this.#response, this.#impliedHead, streamOf(this.#response)];
    this.stopPretending();
    response.statusCode = this.status;
    // Later middleware has seen this head already, and must not see it twice.
    if (head) this.#pretend('writeHead', () => head.send(...head.args));
    let isFull = false;
    try {
      for (const { outlet, name, args, send } of this.#calls) {
        if (outlet === stream && stream.closed) continue;
        const result = send(...args);
        if (name === 'write') isFull = result === false;
      }
    } finally {
      this.stopPretending();
    }
    return isFull;
  }
}
