import assert from 'node:assert/strict';
import { type Resource, type ResourceManager, Transaction, TransactionScope } from 'transaction-scope';

interface Draft extends Resource {
  readonly writes: Map<string, string>;
}

/** A key-value store whose writes follow the ambient transaction. */
class Store implements ResourceManager<Draft> {
  readonly name = 'the settings store';
  readonly #data = new Map<string, string>();

  open(): Draft {
    const writes = new Map<string, string>();
    return {
      writes,
      hasWritten: async () => writes.size > 0,
      commit: async () => writes.forEach((value, key) => this.#data.set(key, value)),
      rollback: async () => writes.clear(),
    };
  }

  set(key: string, value: string): void {
    (Transaction.current?.enlist(this).writes ?? this.#data).set(key, value);
  }

  get(key: string): string | undefined {
    return Transaction.current?.enlist(this).writes.get(key) ?? this.#data.get(key);
  }
}

async function main(): Promise<void> {
  const store = new Store();
  await TransactionScope.run(() => store.set('theme', 'dark'));
  {
    await using _scope = new TransactionScope();
    store.set('theme', 'light');
    assert.equal(store.get('theme'), 'light');
  }
  console.log('After a commit of dark and a rollback of light:', store.get('theme'));
  assert.equal(store.get('theme'), 'dark');
}

void main();
