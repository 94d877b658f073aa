import {
  type Coordinator,
  createSlot,
  currentContext,
  type ResourceManager,
  setImmediate,
  stateOf,
  type Transaction,
  watchForOldScopes,
} from '../../core/src/internal';
import type { ConnectionHandle } from './connection-handle';
import type { Branch, Connection, ConnectionObserver, Driver, Pool } from './driver';
import type { EnlistOptions } from './options';
import type { SettingsReader } from './pool-settings';
import { outside, router } from './router';
import type { SessionResource } from './session';
import { StarvationGuard } from './starvation';

/** What holds for all the pools of one driver. */
interface Defaults extends EnlistOptions<never> {
  /** Until some pool asks to share, none pays for finding out whether it could. */
  anyShares?: boolean | undefined;
}

const defaults = new WeakMap<object, Defaults>();
/** For each transaction, the data sources that it has used, and the one whose session each is in. */
const hosts = createSlot<Map<object, object>>();
/** The members of two-phase commits. */
const coordinated = new Map<object, Coordinator>();

function defaultsOf(driver: object): Defaults {
  if (!defaults.has(driver)) defaults.set(driver, {});
  return defaults.get(driver)!;
}

function configure(
  driver: object,
  target: EnlistOptions<never>,
  { share, savepoints, resolveDoubt, onBegin }: EnlistOptions<never>,
): void {
  if (onBegin) target.onBegin = onBegin;
  target.share = share ?? target.share;
  target.savepoints = savepoints ?? target.savepoints;
  target.resolveDoubt = resolveDoubt ?? target.resolveDoubt;
  defaultsOf(driver).anyShares ||= share;
}

/** For every pool of the driver that has not chosen for itself. */
export const configureDriver = (driver: object, options: EnlistOptions<never>): void =>
  configure(driver, defaultsOf(driver), options);

/** How to find the data source of each ORM instance that has been enlisted. */
export const ormSources = new WeakMap<object, () => object | undefined | Promise<object | undefined>>();

/** A pool as transactions see it. Each takes at most one of its connections. */
export class DataSource<N> implements ResourceManager<SessionResource<N>> {
  readonly startsTimeout = true;
  readonly driver: Driver<N>;
  readonly pool: Pool<N>;
  readonly starvation: StarvationGuard;
  /** Present for a pool whose set-up can be watched. */
  readonly settings: SettingsReader<N> | undefined;
  /** Present while its transactions run as XA branches. */
  branchFor: ((transaction: Transaction) => Branch) | undefined;
  readonly #options: EnlistOptions<never> = {};
  readonly #defaults: Defaults;

  constructor(driver: Driver<N>, pool: Pool<N>) {
    watchForOldScopes();
    this.driver = driver;
    this.pool = pool;
    this.starvation = new StarvationGuard(pool);
    this.#defaults = defaultsOf(driver);
  }

  get name(): string {
    return this.pool.name;
  }

  get coordinator(): Coordinator | undefined {
    return coordinated.get(this);
  }

  set coordinator(coordinator: Coordinator | undefined) {
    if (coordinator) coordinated.set(this, coordinator);
    else coordinated.delete(this);
  }

  get usesSavepoints(): boolean {
    return this.#options.savepoints ?? this.#defaults.savepoints ?? true;
  }

  get resolvesDoubt(): boolean {
    return this.#options.resolveDoubt ?? this.#defaults.resolveDoubt ?? true;
  }

  get onBegin(): ((client: unknown) => unknown) | undefined {
    return (this.#options.onBegin ?? this.#defaults.onBegin) as ((client: unknown) => unknown) | undefined;
  }

  /** For `onBegin`. */
  clientIn(transaction: Transaction): unknown {
    const client = this.pool.client ?? this.driver.createProxy(() => this.poolHandle(transaction), this);
    return this.driver.withPromises?.(client as N) ?? client;
  }

  configure(options: EnlistOptions<never>): void {
    configure(this.driver, this.#options, options);
  }

  open(transaction: Transaction): SessionResource<N> {
    return router.open(this, transaction);
  }

  /** The handle for statements that are sent straight to the pool. */
  poolHandle(transaction: Transaction): ConnectionHandle<N> {
    const { poolHandles } = transaction.enlist(this.hostIn(transaction));
    let handle = poolHandles.get(this);
    if (handle) return handle;
    handle = router.createHandle(this, stateOf(transaction).root.transaction, { anonymous: true });
    poolHandles.set(this, handle);
    return handle;
  }

  /** Takes a connection for a session. */
  connect(observer: ConnectionObserver): Promise<Connection<N>> {
    const attach = (native: N): Connection<N> => this.driver.attach(native, this.pool, observer);
    // Its settings are read before it holds any transaction, so that reading them never waits for one.
    return this.needsBaseline
      ? this.settings!.load().then(() => this.checkOut(attach))
      : this.checkOut(attach);
  }

  checkOut<T>(use: (native: N) => T): Promise<T> {
    return new Promise((resolve, reject) =>
      outside(() => this.pool.acquire((error, native) => (error ? reject(error) : resolve(use(native))))),
    );
  }

  openApart(): ReturnType<Pool<N>['openApart']> {
    return outside(() => this.pool.openApart());
  }

  checkIn(native: N, discard: boolean): void {
    outside(() => this.pool.release(native, discard));
  }

  /** Has the pool close. It waits for its connections, so a transaction that holds one cannot wait for it. */
  async close(close: () => unknown): Promise<void> {
    router.poolClosing(this);
    const holders = this.starvation.holdersAround(currentContext());
    const turns = holders.flatMap((it) => it.nextTurn() ?? []);
    if (turns.length > 0) await Promise.all(turns);
    const closing = this.pool.closesAtOnce
      ? this.starvation.whenGone(holders).then(() => outside(close))
      : outside(close);
    // An error that comes at once, as for closing it twice, still reaches the caller.
    if (holders.length > 0) await Promise.race([closing, new Promise(setImmediate)]);
    else await closing;
  }

  protected get needsBaseline(): boolean {
    return this.settings !== undefined && !this.settings.loaded && this.#mayShare;
  }

  get #share(): boolean | undefined {
    return this.#options.share ?? this.#defaults.share ?? router.share;
  }

  get #mayShare(): boolean {
    return Boolean(this.#defaults.anyShares || router.share) && this.#share !== false;
  }

  get #address(): string | undefined {
    return this.pool.address ?? this.settings?.loaded?.address;
  }

  #canJoin(other: DataSource<N>): boolean {
    return (
      other.driver === this.driver &&
      other.#share !== false &&
      Boolean(this.#share ?? other.#share) &&
      this.pool.connector === other.pool.connector &&
      this.#address !== undefined &&
      this.#address === other.#address
    );
  }

  /** Finds out where its connections lead, for those who want to share them. */
  async locate(): Promise<void> {
    if (this.#mayShare && this.#address === undefined) await this.settings?.load();
  }

  sharesWith(other: DataSource<N>): boolean {
    return this.#mayShare && this.#canJoin(other);
  }

  protected hasHostIn(transaction: Transaction): boolean {
    return hosts.get(router.holderOf(transaction))?.has(this) ?? false;
  }

  /** The data source that the transaction knows this one by: itself, or one that it shares a connection with. */
  hostIn(transaction: Transaction): DataSource<N> {
    if (!this.#mayShare) return this;
    const holder = router.holderOf(transaction);
    if (!hosts.get(holder)) hosts.set(holder, new Map());
    const known = hosts.get(holder) as Map<DataSource<N>, DataSource<N>>;
    if (!known.has(this)) {
      // A two-phase commit knows its members, so a member stands for whoever shares with it.
      const candidates = [...known.keys(), ...coordinated.keys()] as DataSource<N>[];
      const partner = candidates.find((it) => this.#canJoin(it));
      known.set(this, partner ? (known.get(partner) ?? partner) : this);
    }
    return known.get(this)!;
  }
}
