// Sends commands in the same flight as a statement, and keeps their replies from pg, which does not expect them.
import { type Client, interceptWire, isReady, sendSync, socketOf } from './private-api';

/** Hears from the server before pg acts on what it says. */
export interface Listener {
  /** `isFatal` says that a command ahead of the statement has failed. */
  onError(error: Error, isFatal: boolean): void;
  onReady(status: string): void;
  onTag(tag: string): void;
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

/** A query of one row that travels behind a statement. */
export interface Trailer {
  readonly text: string;
  /** It is then given a savepoint, so that it cannot harm the transaction. */
  readonly mayFail: boolean;
  onRow(row: (string | null | undefined)[]): void;
  onUnsupported(): void;
}

/** A trailer's replies come in the flights from `first` to `last`; in the statement's own, after its tag. */
interface Suffix {
  readonly trailer: Trailer;
  readonly first: number;
  readonly last: number;
  readonly isInline: boolean;
  hasBegun: boolean;
}

/** Fails outside a transaction. The Sync that ends a flight would let the next run although BEGIN had failed. */
const GUARD = ['SAVEPOINT transaction_scope_guard', 'RELEASE transaction_scope_guard'];
const IN_FAILED_TRANSACTION = '25P02';
const NO_SUCH_SAVEPOINT = '3B001';
const TRAILER_REPLIES = new Set<unknown>(['parseComplete', 'bindComplete', 'dataRow', 'commandComplete']);
const BIND_AND_EXECUTE = `B\0\0\0\x0c${'\0'.repeat(8)}E\0\0\0\x09${'\0'.repeat(5)}`;

/** The same few commands are sent again and again. */
const encoded = new Map<string, Buffer>();
const MOST_ENCODED = 200;

/** Parse, Bind and Execute: unnamed, with no parameters and no row limit. The texts are ours, and in ASCII. */
function encode(texts: string[]): Buffer {
  const key = texts.length === 1 ? texts[0]! : texts.join(';');
  const length = (text: string): string =>
    String.fromCharCode(0, 0, (text.length + 8) >> 8, (text.length + 8) & 255);
  const bytes =
    encoded.get(key) ??
    Buffer.from(texts.map((text) => `P${length(text)}\0${text}\0\0\0${BIND_AND_EXECUTE}`).join(''), 'latin1');
  if (encoded.size < MOST_ENCODED) encoded.set(key, bytes);
  return bytes;
}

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
  readonly #suffixes: Suffix[] = [];
  /** The trailer of the statement that pg is writing, and whether that has been told to run. */
  #writing: { trailer: Trailer; runs: boolean } | undefined;
  /** The last flight whose statement had a value that pg could not send. */
  #lastRefused = -1;
  #sent = 0;
  #answered = 0;
  #lastSimpleQuery = -1;

  static find = (client: Client): ProtocolObserver | undefined => ProtocolObserver.#all.get(client);

  static of(client: Client): ProtocolObserver {
    return ProtocolObserver.find(client) ?? new ProtocolObserver(client);
  }

  private constructor(client: Client) {
    this.#client = client;
    ProtocolObserver.#all.set(client, this);
    interceptWire(client, {
      receive: (event, message) => this.#receive(event, message),
      send: (kind) => this.#beforeWrite(kind),
      refuse: () => (this.#lastRefused = this.#sent),
    });
  }

  #beforeWrite(kind: 'execute' | 'sync' | 'query'): void {
    const writing = this.#writing;
    if (writing && kind !== 'sync') writing.runs = true;
    if (kind === 'execute') return;
    if (kind === 'query') this.#lastSimpleQuery = this.#sent;
    // Before the statement's own Sync, it costs the server no further write, and is skipped if the statement fails.
    if (kind === 'sync' && writing?.runs && !writing.trailer.mayFail) {
      this.#writing = undefined;
      this.#write([writing.trailer.text]);
      this.#suffixes.push({
        trailer: writing.trailer,
        first: this.#sent,
        last: this.#sent,
        isInline: true,
        hasBegun: false,
      });
    }
    this.#sent++;
  }

  #write(texts: string[]): void {
    const socket = socketOf(this.#client);
    if (socket.writable) socket.write(encode(texts));
  }

  #sendBehind(trailer: Trailer): void {
    const [first, name] = [this.#sent, 'transaction_scope_trial'];
    const flights = trailer.mayFail
      ? [
          [`SAVEPOINT ${name}`, trailer.text],
          [`ROLLBACK TO ${name}`, `RELEASE ${name}`],
        ]
      : [[trailer.text]];
    for (const texts of flights) {
      // pg is shown only the last ReadyForQuery, so the statement's caller is answered after the trailer.
      this.#extraFlights.add(this.#sent - 1);
      this.#write(texts);
      sendSync(this.#client);
    }
    this.#suffixes.push({ trailer, first, last: this.#sent - 1, isInline: false, hasBegun: true });
  }

  /** They were written for a statement that pg then refused to send. */
  get hasUnansweredCommands(): boolean {
    return this.#prefixes.length > 0;
  }

  /** Writes `commands` and whatever `send` writes as one packet. With no Sync between, a failure skips the rest. */
  send(commands: string[], send: () => void, trailer?: Trailer): void {
    const follows = !isReady(this.#client);
    // The server ignores a Sync during COPY, which would put the counts out for good.
    if (!follows && this.#extraFlights.size + this.#suffixes.length === 0) this.#answered = this.#sent;
    if (follows && this.#prefixes.some((it) => it.begins)) commands = [...GUARD, ...commands];
    if (commands.length === 0 && !trailer) return this.#call(send);

    const socket = socketOf(this.#client);
    const flight = this.#sent;
    const prefix: Prefix = {
      flight,
      remaining: commands.length,
      begins: commands[0]?.startsWith('BEGIN') ?? false,
    };
    // Neon's WebSocket cannot, and gathers writes by itself.
    socket.cork?.();
    try {
      if (commands.length > 0 && this.#prefixes.push(prefix)) this.#write(commands);
      this.#writing = trailer && { trailer, runs: false };
      this.#call(send);
      const isLeft = this.#writing?.runs && this.#sent > flight;
      this.#writing = undefined;
      prefix.hasExtraSync = follows && commands.length > 0 && this.#lastSimpleQuery === flight;
      if (prefix.hasExtraSync) sendSync(this.#client);
      else if (isLeft) this.#sendBehind(trailer!);
    } finally {
      this.#writing = undefined;
      socket.uncork?.();
    }
  }

  #call(send: () => void): void {
    this.isSending = true;
    try {
      send();
      // An older pg leaves that flight open, and would wait for its answer for good.
      if (this.#lastRefused === this.#sent) sendSync(this.#client);
    } finally {
      this.isSending = false;
    }
  }

  /** Gives true for a message that belongs to a trailer. */
  #receiveTrailer(suffix: Suffix, event: string | symbol, message: unknown): boolean {
    if (event === 'readyForQuery' && suffix.last === this.#answered) this.#suffixes.shift();
    if (event === 'dataRow' && suffix.hasBegun)
      suffix.trailer.onRow((message as { fields: (string | null)[] }).fields);
    if (event === 'errorMessage' && !suffix.isInline) {
      const error = message as Error & { code?: string };
      if (error.code === IN_FAILED_TRANSACTION || error.code === NO_SUCH_SAVEPOINT) return true;
      const isTrial =
        suffix.trailer.mayFail && suffix.first === this.#answered && /^(?:42|0A)/.test(String(error.code));
      if (isTrial) suffix.trailer.onUnsupported();
      // Anything else, such as a cancel, counts as the statement's own failure, and pg has not answered that yet.
      return isTrial;
    }
    return suffix.hasBegun && TRAILER_REPLIES.has(event);
  }

  #receive(event: string | symbol, message: unknown): boolean {
    const suffix =
      this.#suffixes[0] && this.#suffixes[0].first <= this.#answered ? this.#suffixes[0] : undefined;
    if (suffix && this.#receiveTrailer(suffix, event, message)) return true;
    const prefix = this.#prefixes[0]?.flight === this.#answered ? this.#prefixes[0] : undefined;
    switch (event) {
      case 'parseComplete':
      case 'bindComplete':
        return prefix !== undefined;
      case 'emptyQuery':
      case 'commandComplete':
        if (suffix && !prefix) suffix.hasBegun = true;
        if (!prefix) this.listener?.onTag((message as { text?: string }).text ?? '');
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
