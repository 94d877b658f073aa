// Prisma's timeout starts with a transaction, so those of one scope wait for each other before they start.
import { clearTimeout, createSlot, currentContext, setTimeout } from '../../core/src/internal';

/** The one before may be waiting for the next. From then on, the session decides what can run. */
const PATIENCE_MS = 2000;

const lastTurns = createSlot<Promise<void>>();

export async function inTurn(start: () => unknown): Promise<unknown> {
  const transaction = currentContext()?.transaction;
  if (!transaction) return start();
  const previous = lastTurns.get(transaction);
  let pass!: () => void;
  lastTurns.set(transaction, new Promise((resolve) => (pass = resolve)));
  if (previous) await previous;
  const timer = setTimeout(pass, PATIENCE_MS);
  try {
    return await start();
  } finally {
    clearTimeout(timer);
    pass();
  }
}
