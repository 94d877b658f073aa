import { describeError } from '../../core/src/internal';
import { FORMAT, isUuid, parsePreparedId } from './format';
import { hasCommitted, type Link, type Member, readIdentity } from './member';

const ROWS_PER_DELETE = 500;
/** Another process has finished this prepared transaction. */
const ALREADY_FINISHED = '42704';

/** What a recovery found. Each list holds prepared transactions' ids. */
export interface RecoveryReport {
  /** Those whose decider had committed. */
  committed: string[];
  /** Those whose decider had not, and now never will. */
  rolledBack: string[];
  /** What was left as it is, and why. A database that could not be used has no `id`. */
  waiting: { database: string; id?: string; reason: string }[];
}

interface Reached {
  readonly member: Member;
  readonly link: Link;
  readonly identity: string;
  /** Read before any prepared transaction is listed, so that one missing from the lists has finished. */
  readonly decisions: Record<string, string>[];
}

/** One pass over the databases. With `dryRun` it changes nothing, and reports what it would do. */
export async function recover(
  members: Member[],
  application: string,
  dryRun = false,
): Promise<RecoveryReport> {
  const report: RecoveryReport = { committed: [], rolledBack: [], waiting: [] };
  const links: Link[] = [];
  const reached: Reached[] = [];
  const attempt = (member: Member, step: () => Promise<unknown>, id?: string): Promise<unknown> =>
    step().catch((error: unknown) =>
      report.waiting.push({ database: member.name, ...(id && { id }), reason: describeError(error) }),
    );

  async function reach(member: Member): Promise<void> {
    const link = await member.open();
    links.push(link);
    const identity = await readIdentity(member, link);
    const decisions = await link.query(
      `SELECT id, detail FROM ${member.committedRows} WHERE format = ${FORMAT}`,
    );
    reached.push({ member, link, identity, decisions });
  }

  async function finish(link: Link, id: string, transaction: string, deciderIdentity: string): Promise<void> {
    const [decider, twin] = reached.filter((it) => it.identity === deciderIdentity);
    if (!decider || twin)
      throw new Error(
        `its decider, the database ${deciderIdentity}, is unreachable or is not named exactly once`,
      );
    const committed = await hasCommitted(decider.member, decider.link, transaction);
    try {
      if (!dryRun) await link.query(`${committed ? 'COMMIT' : 'ROLLBACK'} PREPARED '${id}'`);
      (committed ? report.committed : report.rolledBack).push(id);
    } catch (error) {
      if ((error as { code?: string }).code !== ALREADY_FINISHED) throw error;
    }
  }

  const listed = new Set<string>();
  const unfinished = new Set<string>();
  async function settle({ member, link, identity }: Reached): Promise<void> {
    const rows = await link.query(`SELECT gid FROM pg_prepared_xacts WHERE database = current_database()`);
    for (const { gid } of rows) {
      const id = parsePreparedId(gid!);
      if (id) unfinished.add(id.transaction);
      if (id?.application === application)
        await attempt(member, () => finish(link, gid!, id.transaction, id.decider), gid);
    }
    listed.add(identity);
  }

  async function prune({ member, link, decisions }: Reached): Promise<void> {
    const finished = decisions.filter(
      ({ id, detail }) =>
        isUuid(id!) && !unfinished.has(id!) && detail!.split(',').every((it) => listed.has(it)),
    );
    while (finished.length > 0) {
      const ids = finished.splice(0, ROWS_PER_DELETE).map(({ id }) => `'${id}'`);
      await link.query(`DELETE FROM ${member.table} WHERE id IN (${ids.join()})`);
    }
  }

  await Promise.all(members.map((member) => attempt(member, () => reach(member))));
  for (const it of reached) if (it.member.prepares) await attempt(it.member, () => settle(it));
  if (!dryRun) await Promise.all(reached.map((it) => attempt(it.member, () => prune(it))));
  await Promise.allSettled(links.map((link) => link.close()));
  return report;
}
