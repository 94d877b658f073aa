// The one door to this package, for its siblings.
import { firstCopyOf } from '../../core/src/internal';

export { type Driver, enlistDriver } from './auto-enlist';
export { type PgConnection } from './connection';
export { checkClientClass, type Client, type Pool, socketOf } from './driver';
export { leaseOfHandle } from './handle';
export { checkEnlistOptions, type EnlistOptions } from './options';
export { enlistPool, excludePool } from './pool';
export { setSharing } from './sharing';
export { Source } from './source';

module.exports = firstCopyOf('pg', module.exports);
