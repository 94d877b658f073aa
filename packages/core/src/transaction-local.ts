import { checkType } from './options';
import { stateOf, Transaction } from './transaction';

/**
 * One value for each transaction, and one for work in none. A `Nested` scope has its own, since it can be undone
 * alone. Use it for whatever batches or caches its callers' work, such as a DataLoader.
 * @example
 * const users = new TransactionLocal(() => new DataLoader(loadUsers));
 * await users.get().load(id);
 */
export class TransactionLocal<T> {
  readonly #create: () => T;
  readonly #values = new WeakMap<object, T>();

  constructor(create: () => T) {
    checkType(create, 'create', 'function');
    this.#create = create;
  }

  /** The ambient transaction's value, which is made at the first call. Throws where `Transaction.current` does. */
  get(): T {
    const transaction = Transaction.current;
    const key = transaction ? stateOf(transaction) : this;
    if (!this.#values.has(key)) this.#values.set(key, this.#create.call(undefined));
    return this.#values.get(key)!;
  }
}
