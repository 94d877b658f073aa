// What became of a transaction whose COMMIT got no answer that can be trusted.
import {
  describeError,
  setTimeout,
  TransactionInDoubtError,
  type TransactionStatus,
} from '../../core/src/internal';
import type { DataSource } from './data-source';
import type { Receipt } from './driver';
import { abortedBy } from './errors';
import { SpareConnection } from './spare-connection';

const ASKING_LIMIT_MS = 5000;
const LONGEST_PAUSE_MS = 250;

type Outcome = Exclude<TransactionStatus, 'Active'>;

async function ask<N>(source: DataSource<N>, receipt: Receipt): Promise<Outcome> {
  const spare = new SpareConnection(source, ASKING_LIMIT_MS);
  const until = performance.now() + ASKING_LIMIT_MS;
  let left = ASKING_LIMIT_MS;
  try {
    // The pauses are counted too, since a test may have stopped the other clock.
    for (
      let pause = 5;
      left > 0 && performance.now() < until;
      pause = Math.min(2 * pause, LONGEST_PAUSE_MS)
    ) {
      const answer = await source.driver.dialect.outcomes!.ask(spare.query, receipt).catch(() => undefined);
      if (answer) return answer;
      left -= pause;
      await new Promise((resolve) => setTimeout(resolve, pause));
    }
    return 'InDoubt';
  } finally {
    void spare.close();
  }
}

export function inDoubt<N>(source: DataSource<N>, receipt: Receipt | undefined, cause: unknown): Error {
  return new TransactionInDoubtError(
    `The transaction may or may not have committed: ${describeError(cause)}. ` +
      `${receipt ? 'Call checkOutcome() on this error, or check' : 'Check'} the data before doing the work again.`,
    { cause, serverTransactionId: receipt?.id, checkOutcome: receipt && (() => ask(source, receipt)) },
  );
}

/** Settles as the commit would have. */
export async function resolveDoubt<N>(
  source: DataSource<N>,
  receipt: Receipt | undefined,
  cause: unknown,
): Promise<void> {
  const outcome = receipt && (await ask(source, receipt));
  if (outcome === 'Aborted') throw abortedBy(cause);
  if (outcome !== 'Committed') throw inDoubt(source, receipt, cause);
}
