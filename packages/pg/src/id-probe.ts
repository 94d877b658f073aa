// Learns the transaction's id from a query that travels behind a statement, so that it is known before the COMMIT.
import { postgres } from '../../dialects/src/internal';
import type { Receipt } from '../../sql/src/internal';
import type { Client } from './private-api';
import type { Trailer } from './protocol-observer';

const sql = postgres.outcomes!;
/** A write to a foreign table takes no id, and a notification takes one only as it commits. */
const ACTS_WITHOUT_ID = /^(?:INSERT \d+|UPDATE|DELETE|MERGE|COPY) [1-9]|^NOTIFY/;

/** By pool: whether its server has shown that it can answer. */
const supports = new WeakMap<object, boolean>();
/** The server of each client that is connected to one directly, and so stays with it. */
const servers = new WeakMap<Client, string>();

export class IdProbe {
  receipt: Receipt | undefined;
  readonly #client: Client;
  readonly #pool: object;
  readonly #readOnly: boolean;
  #statements = 0;
  /** How many statements are known to have left it without an id. */
  #cleared = 0;
  #hasActed = false;

  constructor(client: Client, pool: object, readOnly: boolean) {
    this.#readOnly = readOnly;
    this.#client = client;
    this.#pool = pool;
  }

  get hasDoneNothing(): boolean {
    return !this.receipt && !this.#hasActed && this.#cleared === this.#statements;
  }

  noteTag(tag: string): void {
    this.#hasActed ||= !this.receipt && ACTS_WITHOUT_ID.test(tag);
  }

  /** Notes a statement, and gives what should follow it, if anything. */
  after(text: string | undefined): Trailer | undefined {
    if (this.receipt) return undefined;
    this.#hasActed ||= /pg_notify/i.test(text ?? '');
    if (this.#readOnly || (text !== undefined && sql.cannotWrite(text))) return undefined;
    const count = ++this.#statements;
    const isSupported = supports.get(this.#pool);
    // Nothing can follow a COPY, which takes over the connection.
    if (isSupported === false || text === undefined || /\bcopy\b/i.test(text)) return undefined;
    const known = servers.get(this.#client);
    return {
      text: known ? sql.idQuery : sql.receiptQuery,
      mayFail: !isSupported,
      onRow: ([id, backend, server = known]) => {
        supports.set(this.#pool, true);
        if (backend === String(this.#client.processID)) servers.set(this.#client, server!);
        if (id) this.receipt = { id, server: server! };
        else this.#cleared = count;
      },
      onUnsupported: () => void supports.set(this.#pool, false),
    };
  }
}
