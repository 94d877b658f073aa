// Connections that are in no enlisted pool. The first that a transaction uses becomes its connection,
// and others with the same login send their statements over that.
import { currentContext, type Method, stateOf, type Transaction } from '../../core/src/internal';
import { deferIfAdopted, type FindHandle, isAdopted, routeAdopted } from './adoption';
import type { ConnectionHandle } from './connection-handle';
import { DataSource } from './data-source';
import { isHousekeeping } from './housekeeping';
import { isPooled, type ProxyingDriver } from './managed-pool';
import { router } from './router';

export interface BareRules<N> {
  nameOf(native: N): string;
  addressOf(native: N): string;
  /** Throws for one that cannot take part. */
  check(native: N): void;
  /** Whether it is known to be in some library's pool. */
  isForeign(native: N): boolean;
}

export class BareConnections<N extends object> {
  readonly #driver: ProxyingDriver<N>;
  readonly #rules: BareRules<N>;
  readonly #sources = new WeakMap<N, DataSource<N>>();
  /** Those that have run something by themselves, and so may have session state which no other connection has. */
  readonly #used = new WeakSet<N>();
  readonly #guests = new WeakMap<N, { handle: ConnectionHandle<N>; holder: Transaction }>();

  constructor(driver: ProxyingDriver<N>, rules: BareRules<N>) {
    this.#driver = driver;
    this.#rules = rules;
  }

  #sourceOf(native: N): DataSource<N> {
    if (this.#sources.has(native)) return this.#sources.get(native)!;
    const [used, rules, unpooled] = [this.#used, this.#rules, new Error('A connection is not a pool.')];
    const source = new DataSource(this.#driver, {
      name: rules.nameOf(native),
      max: Infinity,
      client: native,
      get address() {
        return used.has(native) ? undefined : rules.addressOf(native);
      },
      acquire: (done) => (done as Method)(unpooled),
      release() {},
      openApart: () => Promise.reject(unpooled),
    });
    this.#sources.set(native, source);
    return source;
  }

  /** Gives nothing for a statement that goes straight to the driver. */
  readonly route = (text: string | undefined, native: N): FindHandle<N> | undefined => {
    if (isPooled(native)) return undefined;
    const guest = this.#guests.get(native);
    if (guest && stateOf(guest.holder).isOpen) return () => guest.handle;
    const adopt = routeAdopted(native, this.#driver.isIdle, () => this.#sourceOf(native));
    if (isAdopted(native)) return adopt;
    if (!adopt) return void this.#used.add(native);
    if (this.#rules.isForeign(native) && isHousekeeping(native, text, this.#driver.dialect.locks))
      return undefined;
    const context = currentContext();
    return () => {
      this.#rules.check(native);
      const [source, transaction] = [this.#sourceOf(native), router.transactionAt(context)!];
      if (!this.#driver.isIdle(native) || !transaction.enlist(source.hostIn(transaction)).session.origin)
        return adopt();
      const holder = router.holderOf(transaction);
      this.#guests.set(native, { handle: router.createHandle(source, holder), holder });
      return this.#guests.get(native)!.handle;
    };
  };

  /** Call as its owner closes it. Says whether `close` has to wait for a transaction, and will be called then. */
  defersClose(native: N, close: () => unknown): boolean {
    this.#guests.get(native)?.handle.release();
    return !isPooled(native) && deferIfAdopted(native, close);
  }
}
