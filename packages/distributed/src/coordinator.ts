import {
  type Coordinator,
  type Resource,
  type ResourceManager,
  stateOf,
  type Transaction,
  TransactionInDoubtError,
  TransactionPromotionError,
} from '../../core/src/internal';
import { abortedBy, type Query, type Session } from '../../sql/src/internal';
import { formatPreparedId, insertRow } from './format';
import { finishPrepared, type Participant, tableOf } from './participant';

export interface Registration {
  readonly participant: Participant;
  readonly identity: string;
  /** Who recovery acts as. The protocol's own steps run as that, whatever role the application has taken. */
  readonly user: string;
}

const SHORTEST_TIMEOUT_MS = 500;

async function finishOn(
  session: Session<unknown>,
  participant: Participant,
  id: string,
  commit: boolean,
): Promise<void> {
  const query: Query = (text, values) => session.query(text, values);
  await finishPrepared(participant, query, () => session.connection?.backendId, id, commit).catch(
    (error: unknown) => {
      // It may have been left in another role.
      session.dirty = true;
      throw error;
    },
  );
}

/** Two-phase commit, in which one writer's ordinary commit is the decision. */
export class TwoPhaseCoordinator implements Coordinator {
  readonly #registrations: ReadonlyMap<ResourceManager, Registration>;
  readonly #application: string;
  readonly #recover: () => Promise<unknown>;

  constructor(
    registrations: ReadonlyMap<ResourceManager, Registration>,
    application: string,
    recover: () => Promise<unknown>,
  ) {
    this.#registrations = registrations;
    this.#application = application;
    this.#recover = recover;
  }

  async commit(resources: ReadonlyMap<ResourceManager, Resource>, transaction: Transaction): Promise<void> {
    const writers = [...resources].map(([manager, resource]) => ({
      ...this.#registrations.get(manager)!,
      session: resource as Session<unknown>,
    }));
    const [decider = writers[0]!, second] = writers.filter((it) => !it.participant.sql.prepared);
    if (second) {
      throw new TransactionPromotionError(
        `The transaction wrote to two SQL Server instances, "${decider.participant.name}" and "${second.participant.name}", and the driver has no two-phase commit, so nothing was committed.`,
      );
    }
    const id = { application: this.#application, transaction: transaction.id, decider: decider.identity };
    const others = writers
      .filter((it) => it !== decider)
      .map((it) => ({ ...it, id: formatPreparedId(id, it.identity) }));

    // Before anything is prepared, so that recovery always finds this row locked, committed, or gone for good.
    const insert = insertRow(
      tableOf(decider.participant),
      transaction.id,
      others.map((it) => it.identity).join(),
    );
    // If this process freezes, the decider's server ends the transaction in time, and recovery can free the others' locks.
    const timeout = Math.max(stateOf(transaction).msLeft, SHORTEST_TIMEOUT_MS);
    const { sql, source } = decider.participant;
    await decider.session.query(sql.decide(insert, decider.user, timeout), undefined, source);

    const votes = await Promise.allSettled(
      others.map((it) => it.session.prepare(it.id, it.participant.sql.prepared!.actAs(it.user))),
    );
    const finish = (commit: boolean): Promise<PromiseSettledResult<unknown>[]> =>
      Promise.allSettled(others.map((it) => finishOn(it.session, it.participant, it.id, commit)));
    try {
      for (const vote of votes) if (vote.status === 'rejected') throw abortedBy(vote.reason);
      await decider.session.commit();
    } catch (error) {
      const undone = error instanceof TransactionInDoubtError ? undefined : await finish(false);
      // The core now rolls back the decider and releases every connection. Recovery sees to anything left.
      if (!undone || [...votes, ...undone].some((it) => it.status === 'rejected')) void this.#recover();
      throw error;
    }
    const results = await finish(true);
    // Nothing is left to commit: this gives the connections back.
    await Promise.allSettled(others.map((it) => it.session.commit()));
    if (results.some((it) => it.status === 'rejected')) await this.#recover();
  }
}
