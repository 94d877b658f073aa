import {
  type Coordinator,
  type Resource,
  type ResourceManager,
  type Transaction,
  watchForOldScopes,
} from '../../core/src/internal';
import type { Connection } from './connection';
import type { Lease } from './lease';
import { activeSandbox } from './sandbox';
import type { Level } from './savepoint-stack';
import { type Connect, Session } from './session';
import { StarvationGuard } from './starvation';

/** A transaction's part in a database: a session of its own or, in a sandbox, a savepoint in the sandbox's. */
export interface Share<C extends Connection> extends Resource {
  readonly session: Session<C>;
  /** Whether each statement stands alone, as it does where there is no transaction. */
  readonly autocommits: boolean;
  anonymousLease: Lease<C> | undefined;
  /** The savepoints that a statement issued in `transaction` belongs to. */
  levelsOf(transaction: Transaction): readonly Level[];
}

/** A source of connections, of which each transaction takes at most one. */
export class Database<C extends Connection> implements ResourceManager<Share<C>> {
  coordinator: Coordinator | undefined;
  readonly name: string;
  readonly connect: Connect<C>;
  readonly starvation: StarvationGuard;

  constructor(name: string, connect: Connect<C>, capacity: () => number) {
    watchForOldScopes();
    this.name = name;
    this.connect = connect;
    this.starvation = new StarvationGuard(capacity);
  }

  open(transaction: Transaction): Share<C> {
    return activeSandbox?.open(this, transaction) ?? new Session(this, transaction);
  }
}
