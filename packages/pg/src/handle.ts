import { nextTick } from '../../core/src/internal';
import type { Lease } from '../../sql/src/internal';
import type { PgConnection } from './connection';
import { type Client, createBlankClient } from './driver';
import { query, withCallback } from './query';
import type { Source } from './source';
import type { Sender } from './statements';

const FORWARDED = [
  'processID',
  'secretKey',
  'host',
  'port',
  'user',
  'database',
  'ssl',
  'connectionParameters',
] as const;

const leases = new WeakMap<object, Lease<PgConnection>>();
const prototypes = new WeakMap<object, object>();

/** Undefined for a real client. */
export const leaseOfHandle = (client: object): Lease<PgConnection> | undefined => leases.get(client);

/** A client class's prototype, with the facts of the transaction's connection once there is one. */
function handlePrototype(base: object): object {
  let prototype = prototypes.get(base);
  if (prototype) return prototype;
  prototype = Object.assign(Object.create(base) as object, { ref() {}, unref() {} });
  for (const key of FORWARDED) {
    Object.defineProperty(prototype, key, {
      get(this: object): unknown {
        return leases.get(this)?.session.connection?.client[key];
      },
    });
  }
  prototypes.set(base, prototype);
  return prototype;
}

/** What `pool.connect()` gives inside a transaction: a client that can never reach another's connection. */
export function createHandle(source: Source, lease: Lease<PgConnection>): Client {
  const handle = createBlankClient(handlePrototype(source.lender.clientPrototype));
  leases.set(handle, lease);
  const parsers: unknown[][] = [];
  const sender: Sender = {
    source,
    audience: handle,
    around(client, call) {
      for (const args of parsers.splice(0)) client.setTypeParser(...args);
      call();
    },
  };
  let released = false;
  handle.query = (...args) => query(() => lease, sender, args);
  handle.setTypeParser = (...args) => void parsers.push(args);
  handle.connect = (callback) =>
    withCallback(callback, (done) =>
      nextTick(done, new Error('Client has already been connected. You cannot reuse a client.')),
    );
  handle.end = (callback) => {
    lease.close();
    return withCallback(callback, (done) => nextTick(done));
  };
  handle.release = () => {
    if (released) throw new Error('Release called on client which has already been released to the pool.');
    released = true;
    lease.close();
  };
  return handle;
}
