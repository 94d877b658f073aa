import type { Lease } from '../../sql/src/lease';
import type { PgConnection } from './connection';
import { type Client, createBlankClient } from './driver';
import { query, withCallback } from './query';
import type { Send } from './statements';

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
export function createHandle(clientPrototype: object, lease: Lease<PgConnection>): Client {
  const handle = createBlankClient(handlePrototype(clientPrototype));
  leases.set(handle, lease);
  const parsers: unknown[][] = [];
  const send: Send = (connection, call) => {
    connection.audience = handle;
    for (const args of parsers.splice(0)) connection.client.setTypeParser(...args);
    call(connection.client);
  };
  let released = false;
  handle.query = (...args) => query(() => lease, send, args);
  handle.setTypeParser = (...args) => void parsers.push(args);
  handle.connect = (callback) =>
    withCallback(callback, (done) =>
      process.nextTick(done, new Error('Client has already been connected. You cannot reuse a client.')),
    );
  handle.end = (callback) => {
    lease.close();
    return withCallback(callback, (done) => process.nextTick(done));
  };
  handle.release = () => {
    if (released) throw new Error('Release called on client which has already been released to the pool.');
    released = true;
    lease.close();
  };
  return handle;
}
