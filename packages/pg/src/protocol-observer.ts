// Sends commands in the same flight as a statement, and keeps their replies from pg, which does not expect them.
import { type Client, interceptWire, isReady, sendSync, socketOf } from './private-api';

/** Hears from the server before pg acts on what it says. */
export interface Listener {
  /** `isFatal` says that a command ahead of the statement has failed. */
  onError(error: Error, isFatal: boolean): void;
  onReady(status: string): void;
  onNotice(notice: unknown): void;
  onNotification(message: unknown): void;
}

/** Commands that went ahead of one flight. A flight ends with a Sync or a simple query, and so with ReadyForQuery. */
interface Prefix {
  readonly flight: number;
  remaining: number;
  readonly begins: boolean;
  /** Its statement was a simple query, and was given a Sync in case the server skips it. */
  hasExtraSync?: boolean;
}

/** Fails outside a transaction. The Sync that ends a flight would let the next run although BEGIN had failed. */
const GUARD = ['SAVEPOINT transaction_scope_guard', 'RELEASE transaction_scope_guard'];
const IN_FAILED_TRANSACTION = '25P02';
const BIND_AND_EXECUTE = `B\0\0\0\x0c${'\0'.repeat(8)}E\0\0\0\x09${'\0'.repeat(5)}`;

/** Parse, Bind and Execute: unnamed, with no parameters and no row limit. Commands are short, and in ASCII. */
const encode = (text: string): string =>
  `P\0\0\0${String.fromCharCode(text.length + 8)}\0${text}\0\0\0${BIND_AND_EXECUTE}`;

/** Put on a client's connection once, since adding and removing listeners for each transaction is slow. */
export class ProtocolObserver {
  static readonly #all = new WeakMap<Client, ProtocolObserver>();
  listener: Listener | undefined;
  /** The server has skipped a simple query, which a pooler in between may still be waiting on. */
  hasSkippedQuery = false;
  /** The call of `client.query` that is in progress is the session's own, and must not be routed again. */
  isSending = false;
  readonly #client: Client;
  readonly #prefixes: Prefix[] = [];
  readonly #extraFlights = new Set<number>();
  #sent = 0;
  #answered = 0;
  #lastSimpleQuery = -1;

  static find = (client: Client): ProtocolObserver | undefined => ProtocolObserver.#all.get(client);

  static of(client: Client): ProtocolObserver {
    if (!ProtocolObserver.#all.has(client)) ProtocolObserver.#all.set(client, new ProtocolObserver(client));
    return ProtocolObserver.#all.get(client)!;
  }

  private constructor(client: Client) {
    this.#client = client;
    interceptWire(client, {
      receive: (event, message) => this.#receive(event, message),
      send: (kind) => {
        if (kind === 'query') this.#lastSimpleQuery = this.#sent;
        this.#sent++;
      },
    });
  }

  /** They were written for a statement that pg then refused to send. */
  get hasUnansweredCommands(): boolean {
    return this.#prefixes.length > 0;
  }

  /** Writes `commands` and whatever `send` writes as one packet. With no Sync between, a failure skips the rest. */
  send(commands: string[], send: () => void): void {
    const follows = !isReady(this.#client);
    // The server ignores a Sync during COPY, which would put the counts out for good.
    if (!follows && this.#extraFlights.size === 0) this.#answered = this.#sent;
    if (follows && this.#prefixes.some((it) => it.begins)) commands = [...GUARD, ...commands];
    if (commands.length === 0) return this.#call(send);

    const socket = socketOf(this.#client);
    const prefix: Prefix = {
      flight: this.#sent,
      remaining: commands.length,
      begins: commands[0]!.startsWith('BEGIN'),
    };
    this.#prefixes.push(prefix);
    socket.cork();
    try {
      if (socket.writable) socket.write(Buffer.from(commands.map(encode).join(''), 'latin1'));
      this.#call(send);
      prefix.hasExtraSync = follows && this.#lastSimpleQuery === prefix.flight;
      if (prefix.hasExtraSync) sendSync(this.#client);
    } finally {
      socket.uncork();
    }
  }

  #call(send: () => void): void {
    this.isSending = true;
    try {
      send();
    } finally {
      this.isSending = false;
    }
  }

  #receive(event: string | symbol, message: unknown): boolean {
    const prefix = this.#prefixes[0]?.flight === this.#answered ? this.#prefixes[0] : undefined;
    switch (event) {
      case 'parseComplete':
      case 'bindComplete':
        return prefix !== undefined;
      case 'commandComplete':
        if (prefix && --prefix.remaining === 0 && this.#prefixes.shift()!.hasExtraSync)
          this.#extraFlights.add(prefix.flight + 1);
        return prefix !== undefined;
      case 'errorMessage':
        this.listener?.onError(
          message as Error,
          prefix !== undefined && !this.#skip(prefix, message as Error),
        );
        return false;
      case 'readyForQuery':
        if (this.#extraFlights.delete(this.#answered++)) return true;
        this.listener?.onReady((message as { status: string }).status);
        return false;
      case 'notification':
        this.listener?.onNotification(message);
        return false;
      case 'notice':
        this.listener?.onNotice(message);
    }
    return false;
  }

  /** In a pipeline, a command fails if a statement before it has. Its own statement would have, in the same way. */
  #skip(prefix: Prefix, error: Error & { code?: string }): boolean {
    while (this.#prefixes[0]?.flight === prefix.flight) {
      if (!this.#prefixes.shift()!.hasExtraSync) continue;
      this.#answered++;
      this.hasSkippedQuery = true;
    }
    return error.code === IN_FAILED_TRANSACTION && this.#client.pipeline === true;
  }
}
