import {
  type Coordinator,
  type Resource,
  type ResourceManager,
  type Transaction,
  TransactionInDoubtError,
  TransactionPromotionError,
} from '../../core/src/internal';
import type { DataSource, Session } from '../../sql/src/internal';
import { formatPreparedId, insertRow } from './format';
import { type Participant, tableOf } from './participant';

export interface Registration {
  readonly participant: Participant;
  readonly identity: string;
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
      source: manager as DataSource<unknown>,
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
    // A decision that a server crash could take back is no decision.
    await decider.session.query(decider.participant.sql.durably(insert), decider.source);

    const votes = await Promise.allSettled(others.map((it) => it.session.prepare(it.id)));
    const finish = (commit: boolean): Promise<PromiseSettledResult<unknown>[]> =>
      Promise.allSettled(
        others.map((it) => it.session.query(it.participant.sql.prepared!.finish(it.id, commit))),
      );
    try {
      for (const vote of votes) if (vote.status === 'rejected') throw vote.reason;
      await decider.session.commit();
    } catch (error) {
      if (!(error instanceof TransactionInDoubtError)) await finish(false);
      // The core now rolls back the decider and releases every connection. Recovery sees to anything left.
      if (error instanceof TransactionInDoubtError || votes.some((it) => it.status === 'rejected'))
        void this.#recover();
      throw error;
    }
    const results = await finish(true);
    // Nothing is left to commit: this gives the connections back.
    await Promise.allSettled(others.map((it) => it.session.commit()));
    if (results.some((it) => it.status === 'rejected')) await this.#recover();
  }
}
