// The one door to this package, for its siblings.
import { firstCopyOf } from '../../core/src/internal';

export { type MssqlConnection } from './connection';
export { type Pool } from './driver';
export { sourceOf } from './instance';
export { enlistPool, enlistPoolClass, excludePool } from './routing';

module.exports = firstCopyOf('mssql', module.exports);
