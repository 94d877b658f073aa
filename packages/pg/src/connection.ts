import { bindContext, nextTick, TransactionInDoubtError } from '../../core/src/internal';
import { postgres } from '../../dialects/src/internal';
import {
  abortedBy,
  type Command,
  type Connection,
  type ConnectionObserver,
  type Pool,
  type Query,
  type Receipt,
} from '../../sql/src/internal';
import { IdProbe } from './id-probe';
import { type Client, isReady, isUsable, ownQuery, sendCancel, socketOf, withOptionsOf } from './private-api';
import { type Listener, ProtocolObserver, type Trailer } from './protocol-observer';

const CANCEL_TIMEOUT_MS = 2000;

interface Result {
  rows: string[][];
}

interface Reply {
  tag?: string;
  unreplicated?: unknown;
}

/** A cancel ends a commit's wait for a standby with only a warning. */
function checkReplicated({ unreplicated }: Reply): void {
  if (unreplicated)
    throw new TransactionInDoubtError('No standby has confirmed it.', { cause: unreplicated });
}

/** The proxy or bare client that a statement came through. */
export interface Caller {
  /** Passes on an event of the real client: a notice of its own statement, or what concerns the whole connection. */
  emit?(event: string, payload: unknown): void;
  /** Called after each of its statements. */
  settled?(): void;
  /** Goes around the call of the real client. */
  around?(client: Client, call: () => void): void;
}

export class PgConnection implements Connection<Client>, Listener {
  readonly native: Client;
  readonly observer: ConnectionObserver;
  readonly #pool: Pool<Client>;
  readonly #protocol: ProtocolObserver;
  #commands: string[] = [];
  /** A client of the pool whose turn it is, if that is another's. Results are read as it would read them. */
  #sample: Client | undefined;
  #latest: Caller | undefined;
  #callers: Set<Caller> | undefined;
  #onReady: (() => void)[] = [];
  /** Until then, what the server says is about a query that a listener of the pool has left running. */
  #hasSent = false;
  #cancelled = false;
  #probe: IdProbe | undefined;
  /** What the server has said to the latest command. */
  #reply: Reply | undefined;

  constructor(client: Client, pool: Pool<Client>, observer: ConnectionObserver) {
    this.native = client;
    this.observer = observer;
    this.#pool = pool;
    this.#protocol = ProtocolObserver.of(client);
    this.#protocol.listener = this;
    client.on('error', this.#onLost);
  }

  readonly #onLost = (error: Error): void => {
    this.observer.onLost(error);
    this.#wake();
    for (const caller of this.#callers ?? []) caller.emit!('error', error);
    this.#callers = undefined;
  };

  onError(error: Error, isFatal: boolean): void {
    if (isFatal) this.observer.onLost(error);
    else if (this.#hasSent) this.observer.onError(error);
  }

  onReady(status: string): void {
    if (status === 'I' && this.#hasSent) this.observer.onIdle();
    this.#wake();
  }

  onTag(tag: string): void {
    if (this.#reply) this.#reply.tag = tag;
  }

  onNotice(notice: unknown): void {
    if (this.#reply && (notice as { routine?: string }).routine === 'SyncRepWaitForLSN')
      this.#reply.unreplicated = notice;
    this.#latest?.emit?.('notice', notice);
  }

  onNotification(message: unknown): void {
    for (const caller of this.#callers ?? []) caller.emit!('notification', message);
  }

  get backendId(): unknown {
    return this.native.processID;
  }

  keepReceipt(readOnly: boolean): void {
    this.#probe = new IdProbe(this.native, this.#pool, readOnly);
  }

  catchUp(): (() => Promise<unknown>) | undefined {
    const question = this.#probe?.beforeCommit();
    return question && (() => this.#run('', question));
  }

  get receipt(): Receipt | undefined {
    return this.#probe?.receipt;
  }

  get hasDoneNothing(): boolean {
    return this.#probe?.hasDoneNothing ?? false;
  }

  /** As `send`, for a statement of the application's. With no `text`, nothing can travel behind it. */
  sendStatement(text: string | undefined, send: () => void): void {
    this.send(send, this.#probe?.after(text));
  }

  get canPipeline(): boolean {
    return this.native.pipeline === true && this.#hasSent;
  }

  /** Calls `action` when the client has nothing in flight, or has ended. */
  whenReady(action: () => void): void {
    if (this.#isReady) return action();
    this.#onReady.push(bindContext(action));
    // In the callback of its own `connect`, a client is about to be ready with no further message.
    this.#wake();
  }

  get #isReady(): boolean {
    return isReady(this.native) || !isUsable(this.native);
  }

  #wake(): void {
    if (this.#onReady.length === 0) return;
    nextTick(() => this.#isReady && this.#onReady.splice(0).forEach((action) => this.whenReady(action)));
  }

  prepend(commands: Command[]): void {
    for (const command of commands) this.#commands.push(...postgres.render(command));
  }

  /** Calls `send`, which uses the client and must not throw, behind the commands that are waiting to go. */
  send(send: () => void, trailer?: Trailer): void {
    if (!this.canPipeline && !this.#isReady) return this.whenReady(() => this.send(send, trailer));
    const commands = this.#commands;
    if (commands.length > 0) this.#commands = [];
    this.#hasSent = true;
    this.#protocol.send(commands, send, trailer);
  }

  /** Sends the waiting commands in a round trip of their own. */
  async flush(): Promise<void> {
    if (this.#commands.length > 0 || this.#protocol.hasUnansweredCommands) await this.#run('');
  }

  use(pool: Pool<Client>, sample: Client | undefined): undefined {
    this.#sample = pool === this.#pool ? undefined : sample;
  }

  callAs(caller: Caller, call: () => void): void {
    this.#latest = caller;
    if (caller.emit) (this.#callers ??= new Set()).add(caller);
    const asCaller = caller.around ? (): void => caller.around!(this.native, call) : call;
    if (this.#sample) withOptionsOf(this.#sample, this.native, asCaller);
    else asCaller();
  }

  #run(query: string | object, trailer?: Trailer): Promise<Result> {
    return new Promise((resolve, reject) => {
      const settle = (error: Error | null, result: Result): void => (error ? reject(error) : resolve(result));
      this.send(() => this.native.query(query, settle), trailer);
    });
  }

  readonly query: Query = async (text, values) => {
    const reply: Reply = (this.#reply = {});
    const result = await this.#run(ownQuery(text, values));
    checkReplicated(reply);
    return [result].flat().at(-1)!.rows;
  };

  async control(command: Command): Promise<void> {
    if (command.kind === 'commit' && !isUsable(this.native))
      throw abortedBy(new Error('its connection was closed before the COMMIT was sent'));
    const running = this.#run(postgres.render(command).join('; '));
    if (command.kind !== 'commit' && command.kind !== 'prepare') return void (await running);
    const reply: Reply = (this.#reply = {});
    await running.catch((error: unknown) => {
      // The tag is the server's answer, whatever became of the connection after it.
      if (reply.tag !== 'COMMIT' && !reply.unreplicated) throw error;
    });
    checkReplicated(reply);
    // In a failed transaction, these two succeed by rolling back.
    if (reply.tag === 'ROLLBACK') throw abortedBy(new Error('the server rolled it back'));
  }

  cancel(): Promise<void> {
    this.#cancelled = true;
    return sendCancel(this.native, this.#pool.connector, CANCEL_TIMEOUT_MS);
  }

  destroy(): void {
    socketOf(this.native).destroy();
  }

  detach(done: (reusable: boolean) => void): void {
    this.#protocol.listener = undefined;
    const isAlive = isUsable(this.native) && !socketOf(this.native).destroyed;
    // A broken client keeps our listener, as it may still emit `error`.
    if (isAlive) this.native.off('error', this.#onLost);
    done(isAlive && !this.#cancelled && !this.#protocol.hasSkippedQuery);
  }
}
