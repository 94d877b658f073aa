import { InvalidOperationError, setImmediate, type Transaction } from '../../core/src/internal';
import {
  abort,
  abortedBy,
  activeSandbox,
  type Connection,
  inDoubt,
  isolationMismatch,
  type Modes,
  outside,
} from '../../sql/src/internal';
import { beginPacket, ISOLATION } from './begin';
import { type Client, isIdle, isUsable, type Observer, ownQuery, sendCancel, socketOf, Tap } from './driver';
import { ImitatedCommit } from './imitated-commit';
import { findSettingChanges, type SettingChange } from './setting-changes';
import { Settings } from './settings';
import { mayShare } from './sharing';
import type { Source } from './source';
import { ISOLATION_LEVELS } from './transaction-control';

const CONFLICT_CODES = new Set<unknown>(['40001', '40P01']);
const CANCEL_TIMEOUT_MS = 2000;

interface Result {
  command: string;
  rows: string[][];
}

/** Where a transaction's connection came from. */
export interface Origin {
  /** `discard` says that it should not be lent again. */
  giveBack(client: Client, discard: boolean): void;
  /** Absent for a client that is in no pool. */
  readonly source?: Source | undefined;
  /** Its owner has used it, so its settings are unknown. */
  readonly borrowed?: boolean;
}

/** The client that we are calling right now, which the guards let through. */
let sending: Client | undefined;
export const isOwnCall = (client: Client): boolean => client === sending;

/** A pg client, for as long as one transaction holds it. */
export class PgConnection implements Connection, Observer {
  readonly client: Client;
  failure: Error | undefined;
  /** The handle whose statement ran last, which is given the server's notices. */
  audience: Client | undefined;
  readonly #transaction: Transaction;
  readonly #origin: Origin;
  readonly #tap: Tap;
  /** Present once its pools' settings have to be told apart. */
  #settings: Settings | undefined;
  #imitation: ImitatedCommit | undefined;
  #begun = false;
  #ending = false;
  #prepared = false;
  #cancelled = false;
  #lost: Error | undefined;

  constructor(client: Client, transaction: Transaction, origin: Origin) {
    this.client = client;
    this.#transaction = transaction;
    this.#origin = origin;
    client.on('error', this.lose);
    this.#tap = Tap.of(client);
    this.#tap.observer = this;
  }

  onError(error: Error, inBegin: boolean): void {
    if (inBegin) this.lose(error);
    if (this.#begun) this.failure ??= error;
  }

  onStatus(status: string): void {
    if (status === 'I' && this.#begun && !this.#ending)
      this.lose(new Error('a statement ended it on the server'));
  }

  onNotice(notice: unknown): void {
    if (this.audience !== this.client) this.audience?.emit('notice', notice);
  }

  /** Gives up on the connection, and so on the transaction. */
  readonly lose = (error: Error): void => {
    if (this.#lost) return;
    this.#lost = error;
    socketOf(this.client).destroy();
    // Later, so that the running statement's caller is given the driver's own error first.
    setImmediate(abort, this.#transaction, error);
  };

  /** Puts the settings of `source` in force for a statement. Gives nothing when there is nothing to wait for. */
  enter(source: Source | undefined, text?: unknown, values?: unknown): Promise<void> | undefined {
    const watched = typeof text === 'string' && (activeSandbox || (source && mayShare(source)));
    const changes = watched ? findSettingChanges(text, values) : [];
    if (changes.length > 0) return this.#enterToChange(source, changes);
    if (!source || (!this.#settings && source === this.#origin.source)) return undefined;
    return (this.#settings ??= new Settings(this.#origin, this)).enter(source);
  }

  async #enterToChange(source: Source | undefined, changes: SettingChange[]): Promise<void> {
    await this.enter(source);
    for (const { name, local } of changes)
      if (source && !local) (this.#settings ??= new Settings(this.#origin, this)).keepApart(name);
    const locals = changes.flatMap(({ name, local }) => (local && name ? [name] : []));
    if (activeSandbox) await (this.#imitation ??= new ImitatedCommit(this)).beforeSetLocal(locals, source);
  }

  /** Calls `send` with the client reading results as the pool last entered does. */
  asEntered(send: () => void): void {
    if (this.#settings) this.#settings.lend(this.client, send);
    else send();
  }

  /** Calls `action` when the client has nothing in flight, or has ended. */
  whenIdle(action: () => void): void {
    const { client } = this;
    if (isIdle(client) || !isUsable(client)) return action();
    const proceed = (): void => {
      client.off('drain', proceed).off('end', proceed);
      action();
    };
    client.on('drain', proceed).on('end', proceed);
  }

  /** Calls `send`, which uses the client and must not throw, inside the transaction. The first carries the BEGIN. */
  send(send: () => void): void {
    if (this.#begun) return this.#call(send);
    // A pool's connect or acquire listener may have left a query of its own running.
    this.whenIdle(() => {
      this.#begun = true;
      this.#tap.sendAfterBegin(beginPacket(this.#transaction), () => this.#call(send));
    });
  }

  /** Begins in a round trip of its own, for a stream that reads the socket itself. */
  async begin(): Promise<void> {
    if (!this.#begun) await this.#query('');
  }

  #call(send: () => void): void {
    const previous = sending;
    sending = this.client;
    try {
      send();
    } finally {
      sending = previous;
    }
  }

  #query(query: string | object): Promise<Result> {
    return new Promise((resolve, reject) => {
      const settle = (error: Error | null, result: Result): void => (error ? reject(error) : resolve(result));
      this.send(() => this.client.query(query, settle));
    });
  }

  /** Runs a query of the library's own in the transaction, and gives its rows as text. */
  async read(text: string, values?: unknown[]): Promise<(string | null)[][]> {
    return (await this.#query(ownQuery(text, values))).rows;
  }

  async #value(text: string): Promise<string> {
    return (await this.read(text))[0]![0]!;
  }

  async createSavepoint(name: string): Promise<void> {
    await this.#query(`SAVEPOINT ${name}`);
    this.#settings?.mark(name);
  }

  async releaseSavepoint(name: string): Promise<void> {
    await this.#query(`RELEASE SAVEPOINT ${name}`);
  }

  async rollbackSavepoint(name: string): Promise<void> {
    await this.#query(`ROLLBACK TO SAVEPOINT ${name}; RELEASE SAVEPOINT ${name}`);
    this.failure = undefined;
    this.#settings?.revert(name);
  }

  imitateCommit(): Promise<void> {
    return (this.#imitation ??= new ImitatedCommit(this)).run();
  }

  async applyModes({ isolationLevel, readOnly }: Modes): Promise<void> {
    if (isolationLevel) {
      const actual = ISOLATION_LEVELS[await this.#value('SHOW transaction_isolation')]!;
      if (ISOLATION[actual].strength < ISOLATION[isolationLevel].strength)
        throw isolationMismatch(isolationLevel, actual);
    }
    if (readOnly) await this.#query('SET TRANSACTION READ ONLY');
    else if (readOnly === false && this.#transaction.readOnly) {
      throw new InvalidOperationError(
        'OPTION_MISMATCH',
        'The statement asks for READ WRITE, but the ambient transaction is read-only.',
      );
    }
  }

  async hasWritten(): Promise<boolean> {
    return this.#begun && (await this.#value('SELECT pg_current_xact_id_if_assigned() IS NOT NULL')) === 't';
  }

  async commit(): Promise<void> {
    if (this.#lost) throw abortedBy(this.#lost);
    if (!this.#begun || this.#prepared) return;
    this.#ending = true;
    let result: Result;
    try {
      result = await this.#query('COMMIT');
    } catch (cause) {
      // The server refused only if the error was its own and it lives on. One that is going down may have committed.
      const refused = cause === this.failure && (await this.#query('').then(Boolean, () => false));
      if (refused) throw abortedBy(cause as Error);
      throw inDoubt(cause);
    }
    if (result.command !== 'COMMIT') throw abortedBy(this.failure ?? new Error('the server rolled it back'));
  }

  /** Runs a statement of the library's own in the transaction. */
  async execute(text: string): Promise<void> {
    await this.#query(text);
  }

  /** Hands the transaction to the server. From then on `commit` and `rollback` have nothing to do. */
  async prepare(id: string): Promise<void> {
    this.#ending = true;
    const { command } = await this.#query(`PREPARE TRANSACTION '${id}'`);
    if (command !== 'PREPARE') throw this.failure ?? new Error('the server rolled it back');
    this.#prepared = true;
  }

  async rollback(): Promise<void> {
    this.#ending = true;
    if (this.#begun && !this.#prepared) await this.#query('ROLLBACK');
  }

  cancel(): Promise<void> {
    this.#cancelled = true;
    return sendCancel(this.client, this.#origin.source?.lender.socketFactory(), CANCEL_TIMEOUT_MS);
  }

  isConflict(error: unknown): boolean {
    return CONFLICT_CODES.has((error as { code?: unknown }).code);
  }

  release(broken: boolean): void {
    this.#tap.observer = undefined;
    broken ||= this.#lost !== undefined;
    // A broken client keeps our listener, as it may still emit `error`.
    if (broken) socketOf(this.client).destroy();
    else this.client.off('error', this.lose);
    outside(() =>
      this.#origin.giveBack(this.client, broken || this.#cancelled || this.#settings?.soiled === true),
    );
  }
}
