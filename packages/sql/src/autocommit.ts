import type { Connection, Statement } from './connection';
import { Level } from './savepoint-stack';
import type { Session } from './session';

/** Runs a statement in a savepoint of its own, so that it fails alone, as it would with no transaction. */
export function autocommit<C extends Connection>(
  session: Session<C>,
  statement: Statement<C>,
  around: readonly Level[],
): void {
  const level = new Level(Infinity);
  const owners = [...around, level];
  const settle = (error: Error | undefined): void => process.nextTick(() => statement.settle(error));
  session.execute(
    {
      run: (connection, done) => statement.run(connection, done),
      stall: statement.stall?.bind(statement),
      close: statement.close?.bind(statement),
      settle(error) {
        (error ? session.rollbackLevel(owners, level) : session.commitLevel(owners, level)).then(
          () => settle(error),
          (late: Error) => settle(error ?? (late.cause as Error | undefined) ?? late),
        );
      },
    },
    owners,
  );
}
