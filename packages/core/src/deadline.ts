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
  #timer: NodeJS.Timeout | undefined;

  constructor(target: Expirable, timeout: number, signal: AbortSignal | undefined) {
    this.#target = target;
    this.#timeout = timeout;
    this.#signal = signal;
    if (timeout !== Infinity) this.#wait(timeout);
    signal?.addEventListener('abort', this);
  }

  handleEvent(): void {
    this.#target.expire(signalError(this.#signal!));
  }

  keepProcessAlive(): void {
    this.#timer?.ref();
  }

  clear(): void {
    clearTimeout(this.#timer);
    // A timer holds its creator's context, which would chain each transaction to the one before.
    this.#timer = undefined;
    this.#signal?.removeEventListener('abort', this);
  }

  #wait(left: number): void {
    const next = (): void => (left > LONGEST_TIMER ? this.#wait(left - LONGEST_TIMER) : this.#timeOut());
    this.#timer = setTimeout(next, Math.min(left, LONGEST_TIMER)).unref();
  }

  #timeOut(): void {
    const message = `The transaction was aborted: ${this.#target.label} timed out after ${this.#timeout} ms. Do less in it, or raise its timeout.`;
    this.#target.expire(new TransactionAbortedError(message, { timedOut: true }));
  }
}
