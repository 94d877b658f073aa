// The one door to this package, for its siblings.
import { firstCopyOf } from '../../core/src/internal';

export { holderOf, isEnlisting, outside, transactionAt } from './ambient';
export { type Connection, type Control, type Modes, type Statement } from './connection';
export { Database } from './database';
export { choose, isExcluded } from './exclusion';
export { Lease } from './lease';
export { abort, abortedBy, inDoubt, isolationMismatch } from './outcome';
export { activeSandbox, Sandbox } from './sandbox';
export { type Session } from './session';
export { endOfComment, refuse } from './sql-text';
export { StarvationGuard } from './starvation';

module.exports = firstCopyOf('sql', module.exports);
