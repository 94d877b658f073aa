import { AsyncResource } from 'node:async_hooks';
import { InvalidOperationError, nextTick, unobserved } from '../../core/src/internal';
import type { Control, Lease } from '../../sql/src/internal';
import type { PgConnection } from './connection';
import type { Submittable } from './driver';
import { type Callback, QueryStatement, type Sender, SubmittedStatement } from './statements';
import { findControl } from './transaction-control';

const TAGS: Record<Control['kind'], string> = {
  begin: 'BEGIN',
  set: 'SET',
  commit: 'COMMIT',
  rollback: 'ROLLBACK',
  savepoint: 'SAVEPOINT',
  release: 'RELEASE',
  rollbackTo: 'ROLLBACK',
};

/** Gives the lease for a statement, or throws the reason to refuse it. */
type FindLease = () => Lease<PgConnection>;

/** Gives pg's two calling styles to `start`: the callback, in its passer's context, or else a promise. */
export function withCallback(
  callback: unknown,
  start: (callback: Callback) => void,
): Promise<unknown> | undefined {
  if (typeof callback === 'function') return void start(AsyncResource.bind(callback as Callback));
  if (callback) throw new TypeError('callback is not a function');
  return unobserved(() =>
    new Promise((resolve, reject) =>
      start((error, result) => (error ? reject(error) : resolve(result))),
    ).catch(locate),
  );
}

/** As pg does, leads a server error's stack back to the code that awaits it. */
function locate(error: Error): never {
  if ('severity' in error) Error.captureStackTrace(error);
  throw error;
}

export function isSubmittable(config: unknown): config is Submittable {
  return typeof (config as Partial<Submittable> | undefined)?.submit === 'function';
}

/** `client.query`, in all its forms, inside a transaction. */
export function query(findLease: FindLease, sender: Sender, [config, second, third]: unknown[]): unknown {
  if (config === null || config === undefined)
    throw new TypeError('Client was passed a null or undefined query');
  const values = typeof second === 'function' ? undefined : second;
  const given = third ?? (typeof second === 'function' ? second : undefined);
  if (isSubmittable(config)) return submit(findLease, sender, config, given);

  // A copy, getters included: the caller may reuse its object before the statement's turn comes.
  const own = (
    typeof config === 'object'
      ? Object.create(
          Object.getPrototypeOf(config) as object | null,
          Object.getOwnPropertyDescriptors(config),
        )
      : config
  ) as string | { text?: unknown; callback?: unknown };
  const text = typeof own === 'string' ? own : own.text;
  return withCallback(given ?? (typeof own === 'string' ? undefined : own.callback), (callback) => {
    try {
      const lease = findLease();
      const control = typeof text === 'string' ? findControl(text) : undefined;
      if (!control) return lease.execute(new QueryStatement(own, text, values, callback, sender));
      const result = { command: TAGS[control.kind], rowCount: null, oid: null, rows: [], fields: [] };
      lease.control(control).then(
        () => nextTick(callback, null, result),
        (error: Error) => nextTick(callback, error),
      );
    } catch (error) {
      nextTick(callback, error);
    }
  });
}

function submit(
  findLease: FindLease,
  sender: Sender,
  submittable: Submittable,
  callback: unknown,
): Submittable {
  if (callback) submittable.callback ??= callback;
  const statement = new SubmittedStatement(submittable, sender);
  try {
    const lease = findLease();
    const { text } = submittable.cursor ?? submittable;
    if (typeof text === 'string' && findControl(text)) {
      throw new InvalidOperationError(
        'STATEMENT_REFUSED',
        'Inside a scope, send transaction control as text, not as a query object.',
      );
    }
    lease.execute(statement);
  } catch (error) {
    nextTick(() => statement.settle(error as Error));
  }
  return submittable;
}
