// The one door to this package, for its index and its siblings.
import { firstCopyOf } from '../../core/src/internal';

export { enlistLibrary } from './auto-enlist';
export { pgDriver } from './driver';
export { enlistPool, excludePool } from './pool';
export type { Library, Pool } from './private-api';

module.exports = firstCopyOf('pg', module.exports);
