import { channel } from 'node:diagnostics_channel';
import { describeError, TransactionError } from './errors';

/** Publishers check `hasSubscribers` first, so that no message is built for nobody. */
export const channels = {
  /** `{ transaction }` */
  begin: channel('transaction-scope:begin'),
  /** `{ transaction, resourceManager }` */
  enlist: channel('transaction-scope:enlist'),
  /** `{ transaction, error }` */
  end: channel('transaction-scope:end'),
  /** `{ transaction, attempt, delay, error }` */
  retry: channel('transaction-scope:retry'),
  /** `{ transaction, statement, owner, conflict }` */
  wait: channel('transaction-scope:wait'),
  /** `{ error }` */
  error: channel('transaction-scope:error'),
};

/** Reports a failure that has no caller to throw to. */
export function report(error: Error): void {
  if (channels.error.hasSubscribers) return channels.error.publish({ error });
  try {
    process.emitWarning(error);
  } catch {
    // Node does not take an error of another realm, such as Jest's, for one.
    process.emitWarning(error.message, { type: error.name, code: (error as TransactionError).code });
  }
}

/** Runs a step that follows the outcome, whose failure must not be mistaken for the transaction's. */
export async function afterOutcome(what: string, step: () => unknown): Promise<void> {
  try {
    await step();
  } catch (cause) {
    const message = `${what} failed, which does not change the transaction's outcome: ${describeError(cause)}.`;
    report(new TransactionError('CALLBACK_FAILED', message, { cause }));
  }
}
