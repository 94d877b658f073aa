import { InvalidOperationError, type Method, setImmediate } from '../../core/src/internal';
import type { Client } from './private-api';

/** Takes a client through a pool's `connect`. That may be the application's own: async, and ignorant of callbacks. */
export function takeThrough(connect: Method, done: Method): void {
  let state: 'waiting' | 'failed' | 'settled' = 'waiting';
  function answer(error: unknown, client?: unknown): void {
    // It has failed after passing the callback on.
    if (state === 'failed') (client as Client | undefined)?.release();
    if (state !== 'waiting') return;
    state = error ? 'failed' : 'settled';
    done(error, client);
  }
  // Such a method expects to run for each borrower, and would silently run for the first alone.
  function refuse(client: Client): void {
    if (state !== 'waiting') return;
    state = 'settled';
    client.release();
    const message =
      "This pool's connect() has been overridden and ignores its callback, so it cannot serve a scope. Pass the callback on, and set each transaction up in onBegin.";
    done(new InvalidOperationError('UNSUPPORTED', message));
  }
  try {
    const taking = connect(answer) as Partial<Promise<Client | undefined>> | undefined;
    void taking?.then?.((client) => client?.release && setImmediate(refuse, client), answer);
  } catch (error) {
    answer(error);
  }
}
