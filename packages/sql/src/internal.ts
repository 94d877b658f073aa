// The one door to this package, for its siblings.
import { firstCopyOf } from '../../core/src/internal';

export { deferIfAdopted, type FindHandle, isAdopted, routeAdopted } from './adoption';
export { Admission } from './admission';
export { BareConnections } from './bare-connections';
export { noteOwner, ownerOf, refuseForeign } from './foreign-pools';
export { isHousekeeping } from './housekeeping';
export { ConnectionHandle, type HandleOptions } from './connection-handle';
export { configureDriver, DataSource, ormSources } from './data-source';
export type * from './driver';
export { abort, abortedBy, unavailable, withCauses } from './errors';
export { handleOf, isPooled, ManagedPool, type ProxyingDriver } from './managed-pool';
export * from './options';
export { OrmTransaction } from './orm-transaction';
export { Reservation } from './reservation';
export { outside, router, Router, setRouter } from './router';
export { type FrameKind, innermost, type Owner, SavepointFrame } from './savepoint-stack';
export { type Ending, Savepoints } from './savepoints';
export { Scheduler } from './scheduler';
export { Session, type SessionResource } from './session';
export { SpareConnection } from './spare-connection';
export { stallClock } from './stalls';
export type { Caller } from './statement-queue';

module.exports = firstCopyOf('sql', module.exports);
