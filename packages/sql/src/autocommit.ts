import { nextTick } from '../../core/src/internal';
import type { Connection, Statement } from './connection';
import { Level } from './savepoint-stack';
import type { Session } from './session';

/** Runs a statement in a savepoint of its own, so that it fails alone, as it would with no transaction. */
export function autocommit<C extends Connection>(
  session: Session<C>,
  statement: Statement<C>,
  around: readonly Level[],
): void {
  const level = new Level(Infinity, true);
  const owners = [...around, level];
  const settle = (error: Error | undefined): void => nextTick(() => statement.settle(error));
  session.execute(
    {
      run: (connection, done) => statement.run(connection, done),
      stall: statement.stall?.bind(statement),
      close: statement.close?.bind(statement),
      seemsToOnlyRead: statement.seemsToOnlyRead?.bind(statement),
      settle(error) {
        // It never had its turn, and a rollback would wait behind whatever kept it out.
        if (error && !level.name) return settle(error);
        (error ? session.rollbackLevel(owners, level) : session.commitLevel(owners, level)).then(
          () => settle(error),
          (late: Error) => settle(error ?? (late.cause as Error | undefined) ?? late),
        );
      },
    },
    owners,
  );
}
