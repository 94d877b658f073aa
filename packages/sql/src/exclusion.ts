// Under `autoEnlist` every pool takes part, except those that the application has excluded.
import { InvalidOperationError } from '../../core/src/internal';

const choices = new WeakMap<object, 'enlist' | 'exclude'>();

export const isExcluded = (pool: object): boolean => choices.get(pool) === 'exclude';

/** Records a call of `enlist` or `exclude`. If the later one simply won, the other's caller would be misled. */
export function choose(pool: object, choice: 'enlist' | 'exclude'): void {
  if ((choices.get(pool) ?? choice) !== choice) {
    throw new InvalidOperationError(
      'OPTION_MISMATCH',
      'This pool has been given to both enlist() and exclude(). Give the work that stays out of scopes a pool of its own.',
    );
  }
  choices.set(pool, choice);
}
