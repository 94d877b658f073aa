import { TransactionAbortedError } from '../../core/src/internal';
import type { Connection } from './connection';
import { abortedBy } from './outcome';

/** A savepoint. It is created on the server when its first statement runs. */
export class Level {
  /** How long others wait while its owner leaves the connection idle: the owner may be waiting for them. */
  readonly patience: number;
  /** In a sandbox, it stands for a whole transaction, or for a statement that is in none. */
  readonly standsAlone: boolean;
  name: string | undefined;
  /** Others have stopped waiting, and run inside it. */
  shared: boolean;
  /** It holds work that is not its own, which a rollback would undo too. */
  mixed = false;
  released = false;
  /** An enclosing savepoint was rolled back from under it. */
  undone = false;
  /** Why a sandbox rolled it back early. */
  failure: Error | undefined;

  constructor(patience: number, standsAlone: boolean) {
    this.standsAlone = standsAlone;
    this.patience = patience;
    this.shared = patience === 0;
  }
}

/** Leaves out the savepoints that a sandbox has only put it inside of. */
function ownLevels(owners: readonly Level[]): readonly Level[] {
  return owners.slice(Math.max(owners.map((level) => level.standsAlone).lastIndexOf(true), 0));
}

/** The savepoints of one connection. The server has a stack, while their owners may run side by side. */
export class SavepointStack {
  readonly #levels: Level[] = [];
  #created = 0;

  get isEmpty(): boolean {
    return this.#levels.length === 0;
  }

  /** The savepoint that work belonging to `owners` has to wait for. */
  blocker(owners: readonly Level[]): Level | undefined {
    return this.#levels.find((level) => !level.shared && !level.released && !owners.includes(level));
  }

  /** Readies the stack for a statement. Gives nothing when it is ready already. */
  enter(connection: Connection, owners: readonly Level[], harmless: boolean): Promise<void> | undefined {
    const top = this.#levels.at(-1);
    const own = top && connection.failure && ownLevels(owners);
    if (own && own[0]?.standsAlone && !own.includes(top)) {
      // For real, the failure would be on another connection. Its savepoint is doomed, so it can go now.
      top.failure = connection.failure;
      return this.rollback(connection, top).then(() => this.enter(connection, owners, harmless));
    }
    if (!harmless) for (const level of this.#levels) if (!owners.includes(level)) level.mixed = true;
    return owners.some((level) => !level.name || level.undone) ? this.#create(connection, owners) : undefined;
  }

  async #create(connection: Connection, owners: readonly Level[]): Promise<void> {
    for (const level of owners) {
      if (level.undone && ownLevels(owners).includes(level)) throw undoneError(level);
      if (level.name || level.undone) continue;
      const name = `transaction_scope_${++this.#created}`;
      await connection.createSavepoint(name);
      level.name = name;
      this.#levels.push(level);
    }
  }

  /** Throws if the savepoint's work cannot be kept. */
  check(connection: Connection, level: Level): void {
    if (level.undone) throw level.failure ?? undoneError(level);
    if (connection.failure) throw connection.failure;
  }

  async release(connection: Connection, level: Level): Promise<void> {
    level.released = true;
    await this.#releaseTop(connection);
  }

  async rollback(connection: Connection, level: Level): Promise<void> {
    const at = this.#levels.indexOf(level);
    if (at < 0) return;
    if (level.mixed) {
      throw new TransactionAbortedError(
        'The transaction was aborted: rolling back a savepoint would also have undone statements that are not its own. ' +
          (level.standsAlone
            ? 'rollbackEachTest() has one connection, so nothing else can write while a transaction that then rolls back is open.'
            : 'Put the work that may fail in a Nested scope, and await it before going on.'),
      );
    }
    for (const gone of this.#levels.splice(at)) gone.undone = true;
    await connection.rollbackSavepoint(level.name!);
    await this.#releaseTop(connection);
  }

  // RELEASE removes every later savepoint too, so one that is not on top has to wait.
  async #releaseTop(connection: Connection): Promise<void> {
    while (this.#levels.at(-1)?.released && !connection.failure) {
      await connection.releaseSavepoint(this.#levels.pop()!.name!);
    }
  }
}

function undoneError({ failure }: Level): Error {
  return failure
    ? abortedBy(failure)
    : new TransactionAbortedError('This work was undone when the savepoint around it was rolled back.');
}
