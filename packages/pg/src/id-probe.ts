// Learns the transaction's id from a query that travels behind a statement, so that it is known before the COMMIT.
import { postgres } from '../../dialects/src/internal';
import type { Receipt } from '../../sql/src/internal';
import type { Client } from './private-api';
import type { Trailer } from './protocol-observer';
import { WritePredictor } from './write-predictor';

const sql = postgres.outcomes!;
const MAX_UNREAD_TEXTS = 100;

interface PoolFacts {
  /** Whether its server has shown that it can answer. */
  isSupported: boolean | undefined;
  readonly predictor: WritePredictor;
}

const pools = new WeakMap<object, PoolFacts>();
/** The server of each client that is connected to one directly, and so stays with it. */
const servers = new WeakMap<Client, string>();

export class IdProbe {
  receipt: Receipt | undefined;
  readonly #client: Client;
  readonly #pool: PoolFacts;
  readonly #readOnly: boolean;
  #statements = 0;
  /** How many statements are known to have left it without an id. */
  #cleared = 0;
  /** Writes to foreign tables, notifications and held cursors take no id, so only a plain read has surely done nothing. */
  #mayHaveActed = false;
  /** Read only when it matters, or to bound the memory. */
  readonly #unread: string[] = [];
  /** The predictor's slots for the statements that left it without an id, and for the latest. */
  #reads: Set<number> | undefined;
  #lastSlot: number | undefined;
  /** The latest statement that nothing was sent behind, since a write was expected to follow. */
  #passed: { count: number; slot: number } | undefined;

  constructor(client: Client, pool: object, readOnly: boolean) {
    this.#readOnly = readOnly;
    this.#client = client;
    let facts = pools.get(pool);
    if (!facts) pools.set(pool, (facts = { isSupported: undefined, predictor: new WritePredictor() }));
    this.#pool = facts;
  }

  get hasDoneNothing(): boolean {
    this.#readTexts();
    return !this.receipt && !this.#mayHaveActed && this.#cleared === this.#statements;
  }

  #readTexts(): void {
    const texts = new Set(this.#unread.splice(0));
    this.#mayHaveActed ||= ![...texts].every((it) => postgres.locks.onlyReads(it));
  }

  /** Notes a statement, and gives what should follow it, if anything. */
  after(text: string | undefined): Trailer | undefined {
    if (this.receipt) return undefined;
    if (text !== undefined && sql.cannotWrite(text))
      return void (this.#mayHaveActed ||= /notify/i.test(text));
    if (this.#unread.push(text ?? 'execute') > MAX_UNREAD_TEXTS) this.#readTexts();
    if (this.#readOnly) return undefined;
    const count = ++this.#statements;
    const { isSupported, predictor } = this.#pool;
    if (isSupported === false || text === undefined || sql.takesOver(text)) return undefined;
    const slot = (this.#lastSlot = predictor.slotOf(text));
    if (!predictor.expectsWrite(slot)) return this.#trailer(count, slot);
    this.#passed = { count, slot };
    return undefined;
  }

  /** Gives what has to be answered before the COMMIT is sent, if an expected write has not come. */
  beforeCommit(): Trailer | undefined {
    if (this.receipt || this.#lastSlot === undefined) return undefined;
    const [{ predictor }, passed] = [this.#pool, this.#passed];
    predictor.forget(this.#lastSlot);
    if (!passed || passed.count < this.#cleared) return undefined;
    predictor.forget(passed.slot);
    this.#reads = undefined;
    // The role may have changed since.
    return { ...this.#trailer(this.#statements, passed.slot), mayFail: true };
  }

  #trailer(count: number, slot: number): Trailer {
    const pool = this.#pool;
    const known = servers.get(this.#client);
    return {
      text: known ? sql.idQuery : sql.receiptQuery,
      // The role of the moment may not be allowed to identify the server.
      mayFail: !pool.isSupported || !known,
      onRow: (row) => {
        const [id, server] = [row[0], known ?? row[2]!];
        pool.isSupported = true;
        if (!known && row[1] === String(this.#client.processID)) servers.set(this.#client, server);
        if (!id) {
          this.#cleared = count;
          (this.#reads ??= new Set()).add(slot);
        } else if (!this.receipt) {
          this.receipt = { id, server };
          this.#reads?.forEach((it) => pool.predictor.confirm(it));
        }
      },
      onUnsupported: () => void (pool.isSupported ??= false),
    };
  }
}
