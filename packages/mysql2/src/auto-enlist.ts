import { intercept, type Method, nextTick, watchForOldScopes } from '../../core/src/internal';
import { BareConnections, noteOwner, ownerOf, refuseForeign } from '../../sql/src/internal';
import { guard } from './calls';
import { addressOf, mysqlDriver } from './driver';
import { enlistPoolClass } from './pool';
import {
  checkConnection,
  classWith,
  type Command,
  corePoolOf,
  isOwnCall,
  kindOf,
  type Library,
  type Native,
  poolClassOf,
  sampleFor,
} from './private-api';

const guarded = new WeakSet<object>();

const bare = new BareConnections(mysqlDriver, {
  nameOf: ({ config }) => `the MySQL connection to ${String(config.database)}`,
  addressOf,
  isForeign: (native) => ownerOf(native) !== undefined,
  check: (native) => (ownerOf(native) ? refuseForeign(ownerOf(native)!) : checkConnection(native)),
});

export function enlistLibrary(library: Library): void {
  watchForOldScopes();
  const pool = corePoolOf(library.createPool({}));
  const connections = classWith(Object.getPrototypeOf(sampleFor(pool)) as Native, 'addCommand');
  enlistPoolClass(poolClassOf(pool));
  if (guarded.has(connections)) return;
  guarded.add(connections);
  guard(connections, bare.route);
  intercept(connections, 'addCommand', (native, add, [command]) => {
    if (kindOf(command as Command) === 'ClientHandshake') noteOwner(native);
    return add(command);
  });
  for (const name of ['end', 'close'] as const) {
    intercept(connections, name, (native, close, [done]) => {
      if (isOwnCall(native) || !bare.defersClose(native, () => close())) return close(done);
      return done && nextTick(done as Method);
    });
  }
}
