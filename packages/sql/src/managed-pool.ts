import {
  applyInContext,
  type Context,
  createSlot,
  currentContext,
  type Method,
  stateOf,
  type Transaction,
} from '../../core/src/internal';
import { deferIfAdopted, type FindHandle, isAdopted, isSpoiled, routeAdopted } from './adoption';
import type { ConnectionHandle } from './connection-handle';
import { DataSource } from './data-source';
import type { Driver, Pool, Query } from './driver';
import { unavailable } from './errors';
import { SettingsReader } from './pool-settings';
import { outside, router } from './router';

/** A driver whose real connections the application may hold, so that they have to be watched. */
export interface ProxyingDriver<N> extends Driver<N> {
  /** Whether a proxy cannot be made until the pool's settings are loaded. */
  readonly needsSample?: boolean;
  /** Has each statement on a real connection ask `route`, which gives nothing to send it straight on. */
  guard(native: N, route: (text: string | undefined) => FindHandle<N> | undefined): void;
  /** Whether it runs no statement and is in no transaction. */
  isIdle(native: N): boolean;
  /** `query` runs on a connection apart, which is opened only if it is used. */
  describe(native: N, query: Query): Promise<{ address: string; startupOptions: string }>;
  /** Throws unless it can work with this copy of the client library. */
  checkLibrary?(library: unknown): void;
  /** Closes it at once. */
  destroy(native: N): void;
}

type State = 'new' | 'out' | 'idle';

const states = new WeakMap<object, State>();
const handles = createSlot<ConnectionHandle<object>>();

export const isPooled = (native: object): boolean => states.has(native);

/** Undefined for a real connection. */
export const handleOf = (proxy: object): ConnectionHandle<object> | undefined => handles.get(proxy);

/** A pool that lends proxies inside a transaction, and whose real connections are watched wherever they go. */
export class ManagedPool<N extends object> extends DataSource<N> {
  declare readonly driver: ProxyingDriver<N>;
  override readonly settings: SettingsReader<N>;
  readonly #isExcluded: () => boolean;
  readonly #idle = createSlot<{ proxy: N; firstTakenIn: Transaction }[]>();

  constructor(driver: ProxyingDriver<N>, pool: Pool<N>, isExcluded = (): boolean => false) {
    super(driver, pool);
    driver.checkLibrary?.(pool.library);
    this.#isExcluded = isExcluded;
    this.settings = new SettingsReader<N>(this);
  }

  /** What a data layer is given when it asks for a connection: a proxy or, with no transaction, a real one. */
  async acquire(context: Context | undefined, take = () => this.checkOut((it) => it)): Promise<N> {
    if (this.#isExcluded()) return take();
    if (!router.isEnlisting(context))
      return this.starvation.watch(context, take(), (it) => this.checkIn(it, false));
    const transaction = router.transactionAt(context)!;
    if (this.#needsLoadingIn(transaction)) await this.settings.load();
    return this.#lend(transaction);
  }

  /** A proxy for one statement that a pool takes a connection for by itself. It needs no release. */
  async acquireForPool(context: Context | undefined): Promise<N> {
    const transaction = router.transactionAt(context)!;
    if (this.#needsLoadingIn(transaction)) await this.settings.load();
    const handle = this.poolHandle(transaction);
    return this.driver.createProxy(() => handle, this);
  }

  #needsLoadingIn(transaction: Transaction): boolean {
    if (this.driver.needsSample) return !this.settings.loaded;
    // Once it has a host, its address decides nothing, and the transaction may hold its only connection.
    return this.needsBaseline && !this.pool.address && !this.hasHostIn(transaction);
  }

  /** A proxy is lent again within its transaction, since ORMs tie their set-up of a connection to its identity. */
  #lend(transaction: Transaction): N {
    const handle = router.createHandle(this, transaction);
    const { root } = stateOf(transaction);
    const idle = this.#idle.get(root) ?? [];
    let entry = idle.pop();
    // Its set-up has been undone along with the Nested scope that it was first taken in.
    while (entry?.firstTakenIn.status === 'Aborted') entry = idle.pop();
    const proxy: N =
      entry?.proxy ??
      this.driver.createProxy(() => handles.get(proxy) as unknown as ConnectionHandle<N>, this);
    handles.set(proxy, handle as unknown as ConnectionHandle<object>);
    handle.onRelease.push(
      () => handle.isDiscarded || idle.push(entry ?? { proxy, firstTakenIn: transaction }),
    );
    this.#idle.set(root, idle);
    return proxy;
  }

  /** Takes back whatever `acquire` gave. */
  release(given: N, discard = false): void {
    const handle = handles.get(given);
    if (handle) handle.release(discard);
    else this.checkIn(given, discard);
  }

  /** Runs the pool's own way to open a connection or to lend one, for a pool that has no events to say so. */
  async observe(state: 'new' | 'out', take: () => unknown): Promise<N> {
    const native = (await outside(take)) as N;
    this.track(native, state);
    return native;
  }

  /** Runs the pool's own way to take a real connection back, once no transaction has it. */
  whenFree(native: N, release: (discard: boolean) => unknown): void {
    if (isAdopted(native)) deferIfAdopted(native, this.#free.bind(this, native, release));
    else this.#free(native, release);
  }

  #free(native: N, release: (discard: boolean) => unknown): void {
    this.track(native, 'idle');
    applyInContext(router.outside, release as Method, undefined, [isSpoiled(native)]);
  }

  /** Watches a real connection. A new one's statements are its set-up; later ones may be a scope's. */
  track(native: N, state: State): void {
    if (!states.has(native)) this.#guard(native, state);
    if (state === 'out') this.settings.noteReady(native);
    states.set(native, state);
  }

  #guard(native: N, state: State): void {
    if (state === 'new') this.settings.noteNew(native);
    this.driver.guard(native, (text) => this.#route(native, text));
  }

  #route(native: N, text = '?'): FindHandle<N> | undefined {
    if (states.get(native) === 'new') return void this.settings.noteSetUp(native, text);
    // `routeAdopted` asks this too, but only after a closure has been made for it.
    const isConcerned = isAdopted(native) || router.isEnlisting(currentContext());
    return isConcerned && !this.#isExcluded() ? this.#adopt(native) : undefined;
  }

  #adopt(native: N): FindHandle<N> | undefined {
    return routeAdopted(native, this.driver.isIdle, () => {
      if (states.get(native) === 'out') return this;
      throw unavailable('This client has been released. Take another from the pool.');
    });
  }
}
