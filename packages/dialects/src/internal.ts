// The one door to this package, for its siblings. It has no state.
export { postgres } from './postgres/dialect';
export { LEVELS as SQL_SERVER_LEVELS } from './sqlserver/commands';
export { sqlServer, useDatabase } from './sqlserver/dialect';
export { refuse } from './text';
