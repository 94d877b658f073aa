import {
  clearInterval,
  type Context,
  InvalidOperationError,
  setInterval,
  stateOf,
  type Transaction,
} from '../../core/src/internal';

const CHECK_MS = 250;

interface Waiter {
  readonly context: Context;
  readonly fail: (error: Error) => void;
}

/** Notices when every connection of a pool is held by a transaction that waits for another of them. */
export class StarvationGuard {
  /** Root transactions. Not a Set, whose discarded tables keep them alive through minor collections. */
  readonly #holders: Transaction[] = [];
  readonly #capacity: () => number;
  readonly #waiters = new Set<Waiter>();
  #timer: NodeJS.Timeout | undefined;
  #suspect: Waiter | undefined;

  constructor(capacity: () => number) {
    this.#capacity = capacity;
  }

  hold(transaction: Transaction): void {
    this.#holders.push(transaction);
  }

  letGo(transaction: Transaction): void {
    const at = this.#holders.indexOf(transaction);
    if (at >= 0) this.#holders.splice(at, 1);
  }

  /** Waits for a connection that was asked for in `context`. One that comes after the error goes to `giveBack`. */
  watch<T>(context: Context | undefined, request: Promise<T>, giveBack: (connection: T) => void): Promise<T> {
    if (!context) return request;
    return new Promise((resolve, fail) => {
      const waiter = { context, fail };
      this.#waiters.add(waiter);
      this.#timer ??= setInterval(() => this.#check(), CHECK_MS).unref();
      request.then(
        (connection) => (this.#remove(waiter) ? resolve(connection) : giveBack(connection)),
        (error: Error) => this.#remove(waiter) && fail(error),
      );
    });
  }

  #remove(waiter: Waiter): boolean {
    const removed = this.#waiters.delete(waiter);
    if (this.#waiters.size === 0) {
      clearInterval(this.#timer);
      this.#timer = this.#suspect = undefined;
    }
    return removed;
  }

  #check(): void {
    const blocked = new Set<Transaction>();
    let victim: Waiter | undefined;
    for (const waiter of this.#waiters) {
      for (let context: Context | undefined = waiter.context; context; context = context.enclosing) {
        const root = context.transaction && stateOf(context.transaction).root.transaction;
        if (!root || !this.#holders.includes(root)) continue;
        blocked.add(root);
        victim = waiter;
      }
    }
    const capacity = this.#capacity();
    if (blocked.size < capacity) victim = undefined;
    // Seen twice in a row, since a holder that does not await the request may be about to finish.
    if (victim && victim === this.#suspect) {
      this.#remove(victim);
      victim.fail(
        new InvalidOperationError(
          'POOL_STARVED',
          `Pool starvation: all ${capacity} connections are held by transactions that each wait for another, through RequiresNew or Suppress. ` +
            'Give that work a pool of its own, move it to onCommit, or run fewer of these transactions at once than the pool has connections.',
        ),
      );
    }
    this.#suspect = victim;
  }
}
