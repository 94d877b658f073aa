import { type Context, intercept, InvalidOperationError, type Transaction } from '../../core/src/internal';
import { activeSandbox, Database, isEnlisting, Lease, outside, transactionAt } from '../../sql/src/internal';
import { deferIfBorrowed, guardQuery, queryDirectly } from './borrow';
import { type Origin, PgConnection } from './connection';
import type { Client } from './driver';
import { createHandle, leaseOfHandle } from './handle';
import { Profiler, type SetUp } from './profile';
import { hostFor, mayShare } from './sharing';

/** What a pool of pg clients supplies: pg's own, or one that an ORM keeps. */
export interface Lender extends SetUp {
  readonly name: string;
  readonly clientPrototype: object;
  capacity(): number;
  /** The `stream` option of its clients. */
  socketFactory(): unknown;
  /** An unconnected client like its own, where that can be had. Otherwise a real one is looked at first. */
  specimen?(): Client;
  isExcluded?(): boolean;
  take(done: (error: Error | undefined, client: Client) => void): void;
  giveBack(client: Client, discard: boolean): void;
}

type ClientState = 'new' | 'out' | 'idle';
const states = new WeakMap<Client, ClientState>();

export const isPooled = (client: Client): boolean => states.has(client);

/** A pool of pg clients that follows the ambient transaction. */
export class Source implements Origin {
  readonly source = this;
  readonly lender: Lender;
  readonly database: Database<PgConnection>;
  readonly profiler: Profiler;

  constructor(lender: Lender) {
    this.lender = lender;
    this.profiler = new Profiler(lender, () => this.#checkOut(), lender.giveBack);
    this.database = new Database(
      lender.name,
      // Its settings are read before it holds any transaction, so that reading them never waits for one.
      (transaction) =>
        mayShare(this) && !this.profiler.profile
          ? this.profiler.load().then(() => this.#connect(transaction))
          : this.#connect(transaction),
      lender.capacity,
    );
  }

  #connect(transaction: Transaction): Promise<PgConnection> {
    // In the callback, not after an await: until then nothing listens for the client's `error`.
    return this.#take((client) => new PgConnection(client, transaction, this));
  }

  #checkOut(): Promise<Client> {
    return this.#take((client) => client);
  }

  #take<T>(use: (client: Client) => T): Promise<T> {
    return new Promise((resolve, reject) =>
      outside(() => this.lender.take((error, client) => (error ? reject(error) : resolve(use(client))))),
    );
  }

  giveBack(client: Client, discard: boolean): void {
    this.lender.giveBack(client, discard);
  }

  /** The database that the transaction knows this pool by: its own, or that of a pool it shares with. */
  databaseFor(transaction: Transaction): Database<PgConnection> {
    const { database } = hostFor(this, transaction);
    if (database !== this.database)
      transaction.enlist(database).session.preferSource(this.database.connect, this.database.starvation);
    return database;
  }

  /** What a data layer is given when it asks for a connection: a handle or, with no transaction, a real client. */
  async acquire(context: Context | undefined, take = () => this.#checkOut()): Promise<Client> {
    if (this.lender.isExcluded?.()) return take();
    if (!isEnlisting(context))
      return this.database.starvation.watch(context, take(), (client) => this.giveBack(client, false));
    const transaction = transactionAt(context)!;
    if (!this.lender.specimen && mayShare(this) && !this.profiler.profile) await this.profiler.load();
    return createHandle(this, new Lease(this.databaseFor(transaction), transaction));
  }

  /** Takes back whatever `acquire` gave. */
  takeBack(client: Client): void {
    const lease = leaseOfHandle(client);
    if (lease) lease.close();
    else this.giveBack(client, false);
  }

  /** Takes a real client from an ORM's pool, which has no event to say that it has lent one. */
  async takeWith(take: () => unknown): Promise<Client> {
    const client = (await outside(take)) as Client;
    this.track(client, 'out');
    return client;
  }

  /** Opens a client for an ORM's pool, and watches its set-up. */
  async openWith(open: () => unknown): Promise<Client> {
    const client = (await outside(open)) as Client;
    this.track(client, 'new');
    return client;
  }

  /** Gives a real client back to the pool, once no transaction has it. */
  release(client: Client, release: () => unknown): void {
    const now = (): unknown => {
      this.track(client, 'idle');
      return outside(release);
    };
    if (!deferIfBorrowed(client, now)) now();
  }

  /** Call before the pool closes. */
  closing(): void {
    activeSandbox?.leave(this.database.connect);
  }

  /** Watches a real client. A new one's statements are its set-up; later ones may be a scope's. */
  track(client: Client, state: ClientState): void {
    if (!states.has(client)) {
      if (state === 'new') this.profiler.noteNew(client);
      const databaseFor = (transaction: Transaction): Database<PgConnection> => {
        if (states.get(client) === 'out') return this.databaseFor(transaction);
        throw new InvalidOperationError(
          'CONNECTION_UNAVAILABLE',
          'This client has been released. Take another from the pool.',
        );
      };
      intercept(client, 'query', (_, original, args) => {
        if (this.lender.isExcluded?.()) return queryDirectly(original, args);
        if (states.get(client) !== 'new') return guardQuery(client, original, args, databaseFor, this);
        this.profiler.noteSetUp(args[0]);
        return original(...args);
      });
    }
    states.set(client, state);
  }
}
