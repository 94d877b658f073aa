import { checkMember, checkTimeout, IsolationLevel } from './options';

let timeout = 60_000;
let isolationLevel: IsolationLevel | undefined;

/**
 * Defaults for the transactions created from now on.
 * @example TransactionManager.defaultTimeout = 10_000;
 */
export const TransactionManager = Object.seal({
  /** In milliseconds; 60,000 at first. `Infinity` means none. */
  get defaultTimeout(): number {
    return timeout;
  },
  set defaultTimeout(value: number) {
    checkTimeout(value, 'defaultTimeout');
    timeout = value;
  },
  /** `undefined`, as at first, leaves the choice to each database. */
  get defaultIsolationLevel(): IsolationLevel | undefined {
    return isolationLevel;
  },
  set defaultIsolationLevel(value: IsolationLevel | undefined) {
    if (value !== undefined) checkMember(value, 'defaultIsolationLevel', IsolationLevel);
    isolationLevel = value;
  },
});
