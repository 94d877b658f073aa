import * as realClock from './clock';
import { describeError, TransactionAbortedError } from './errors';

const LONGEST_TIMER = 2 ** 31 - 1;

export interface Expirable {
  readonly label: string;
  expire(error: TransactionAbortedError): void;
}

export function signalError(signal: AbortSignal): TransactionAbortedError {
  const cause: unknown = signal.reason;
  return new TransactionAbortedError(`The transaction was aborted by its signal: ${describeError(cause)}.`, {
    cause,
  });
}

/** Watches a timeout and a signal. It does not keep the process alive unless asked to. */
export class Deadline {
  readonly #target: Expirable;
  readonly #timeout: number;
  readonly #signal: AbortSignal | undefined;
  readonly #clock: Pick<typeof realClock, 'setTimeout' | 'clearTimeout'>;
  #timer: NodeJS.Timeout | undefined;
  #started = false;
  #endsAt = Infinity;

  /** A test's fake timers drive a timeout that the scope asked for, and leave the default one alone. */
  constructor(target: Expirable, timeout: number, signal: AbortSignal | undefined, isDefault = false) {
    this.#clock = isDefault ? realClock : globalThis;
    this.#target = target;
    this.#timeout = timeout;
    this.#signal = signal;
    signal?.addEventListener('abort', this);
  }

  /** Starts the timeout, unless it has been started. */
  start(): this {
    if (!this.#started && this.#timeout !== Infinity) {
      this.#endsAt = Date.now() + this.#timeout;
      this.#wait(this.#timeout);
    }
    this.#started = true;
    return this;
  }

  get msLeft(): number {
    return Math.min(this.#endsAt - Date.now(), this.#timeout);
  }

  handleEvent(): void {
    this.#target.expire(signalError(this.#signal!));
  }

  keepProcessAlive(): void {
    this.#timer?.ref();
  }

  clear(): void {
    this.#started = true;
    this.#clock.clearTimeout(this.#timer);
    // A timer holds its creator's context, which would chain each transaction to the one before.
    this.#timer = undefined;
    this.#signal?.removeEventListener('abort', this);
  }

  #wait(left: number): void {
    const next = (): void => (left > LONGEST_TIMER ? this.#wait(left - LONGEST_TIMER) : this.#timeOut());
    this.#timer = this.#clock.setTimeout(next, Math.min(left, LONGEST_TIMER)).unref();
  }

  #timeOut(): void {
    const message = `The transaction was aborted: ${this.#target.label} timed out after ${this.#timeout} ms. Do less in it, or raise its timeout.`;
    this.#target.expire(new TransactionAbortedError(message, { timedOut: true }));
  }
}
