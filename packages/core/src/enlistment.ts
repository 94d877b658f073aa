import { afterOutcome } from './diagnostics';
import type { TransactionStatus } from './options';
import type { VolatileParticipant } from './resource-manager';

const NOTIFICATIONS = { Committed: 'commit', Aborted: 'rollback', InDoubt: 'inDoubt' } as const;

export type Outcome = Exclude<TransactionStatus, 'Active'>;

/** A volatile participant, or a callback, and whether it is still owed the outcome. */
export class Enlistment {
  readonly participant: VolatileParticipant;
  readonly isCallback: boolean;
  waiting = true;
  #voting: Promise<void> | undefined;

  constructor(participant: VolatileParticipant, isCallback: boolean) {
    this.participant = participant;
    this.isCallback = isCallback;
  }

  /** Rejects on a no vote. */
  async prepare(): Promise<void> {
    try {
      // Deferred, so that `#voting` is set by the time the participant could abort the transaction.
      await (this.#voting = Promise.resolve().then(() => this.#vote()));
    } finally {
      this.#voting = undefined;
    }
  }

  async notify(outcome: Outcome): Promise<void> {
    if (this.#voting) {
      // Told after it has voted; nobody waits for that, as it may be what timed out.
      const tell = (): Promise<void> => this.#tell(outcome);
      void this.#voting.then(tell, tell);
    } else {
      await this.#tell(outcome);
    }
  }

  async #vote(): Promise<void> {
    this.waiting = false;
    const vote: unknown = await this.participant.prepare?.();
    if (vote === 'readOnly') return;
    if (vote === 'rollback' || vote === false) throw new Error('a participant voted to roll back');
    if (typeof vote === 'string' && vote !== 'prepared') {
      throw new RangeError(
        `prepare() must give 'prepared', 'readOnly', 'rollback' or nothing, but gave '${vote}'.`,
      );
    }
    this.waiting = true;
  }

  async #tell(outcome: Outcome): Promise<void> {
    if (!this.waiting) return;
    this.waiting = false;
    await afterOutcome(this.isCallback ? 'A callback' : 'A participant', () =>
      this.participant[NOTIFICATIONS[outcome]]?.(),
    );
  }
}
