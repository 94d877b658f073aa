import {
  type Coordinator,
  type Resource,
  type ResourceManager,
  type Transaction,
  TransactionInDoubtError,
  TransactionPromotionError,
} from '../../core/src/internal';
import type { MssqlConnection, Pool } from '../../mssql/src/internal';
import type { PgConnection } from '../../pg/src/internal';
import type { Session } from '../../sql/src/internal';
import { formatPreparedId, insertRow } from './format';
import type { Member } from './member';

/** A decision that a server crash could take back is no decision. */
const DURABLE =
  "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";

export interface Registration {
  readonly member: Member;
  readonly identity: string;
  readonly pool: object;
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
      session: resource as Session<PgConnection>,
    }));
    const [decider = writers[0]!, second] = writers.filter((it) => !it.member.prepares);
    if (second) {
      throw new TransactionPromotionError(
        `The transaction wrote to two SQL Server instances, "${decider.member.name}" and "${second.member.name}", and the driver has no two-phase commit, so nothing was committed.`,
      );
    }
    const id = { application: this.#application, transaction: transaction.id, decider: decider.identity };
    const others = writers
      .filter((it) => it !== decider)
      .map(({ session, identity }) => ({
        session,
        identity,
        connection: session.connection!,
        id: formatPreparedId(id, identity),
      }));

    // Before anything is prepared, so that recovery always finds this row locked, committed, or gone for good.
    const insert = insertRow(decider.member.table, transaction.id, others.map((it) => it.identity).join());
    if (decider.member.prepares) await decider.session.connection!.execute(`${DURABLE}; ${insert}`);
    else
      await (decider.session.connection as unknown as MssqlConnection).execute(insert, decider.pool as Pool);

    const votes = await Promise.allSettled(others.map((it) => it.connection.prepare(it.id)));
    const finish = (verb: string): Promise<PromiseSettledResult<void>[]> =>
      Promise.allSettled(others.map((it) => it.connection.execute(`${verb} PREPARED '${it.id}'`)));
    try {
      for (const vote of votes) if (vote.status === 'rejected') throw vote.reason;
      await decider.session.commit();
    } catch (error) {
      if (!(error instanceof TransactionInDoubtError)) await finish('ROLLBACK');
      // The core now rolls back the decider and releases every connection. Recovery sees to anything left.
      if (error instanceof TransactionInDoubtError || votes.some((it) => it.status === 'rejected'))
        void this.#recover();
      throw error;
    }
    const results = await finish('COMMIT');
    // Nothing is left to commit: this gives the connections back.
    await Promise.allSettled(others.map((it) => it.session.commit()));
    if (results.some((it) => it.status === 'rejected')) await this.#recover();
  }
}
