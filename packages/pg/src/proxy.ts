import { nextTick } from '../../core/src/internal';
import { type FindHandle, handleOf, type Pool } from '../../sql/src/internal';
import type { Caller } from './connection';
import { type Client, createBlankClient, type Library } from './private-api';
import { query, withCallback } from './query';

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

const prototypes = new WeakMap<object, object>();

/** A client class's prototype, with the facts of the transaction's connection once there is one. */
function proxyPrototype(base: object): object {
  let prototype = prototypes.get(base);
  if (prototype) return prototype;
  prototype = Object.assign(Object.create(base) as object, { ref() {}, unref() {} });
  for (const key of FORWARDED) {
    Object.defineProperty(prototype, key, {
      get(this: object): unknown {
        return (handleOf(this)?.session.connection?.native as Client | undefined)?.[key];
      },
    });
  }
  prototypes.set(base, prototype);
  return prototype;
}

/** What `pool.connect()` gives inside a transaction: a client that can never reach another's connection. */
export function createProxy(find: FindHandle<Client>, pool: Pool<Client>): Client {
  const proxy = createBlankClient(proxyPrototype((pool.library as Library).Client.prototype));
  const parsers: unknown[][] = [];
  const caller: Caller = {
    client: proxy,
    around(client, call) {
      for (const args of parsers.splice(0)) client.setTypeParser(...args);
      call();
    },
  };
  let released = false;
  proxy.query = (...args) => query(find, caller, args);
  proxy.setTypeParser = (...args) => void parsers.push(args);
  proxy.connect = (callback) =>
    withCallback(callback, (done) =>
      nextTick(done, new Error('Client has already been connected. You cannot reuse a client.')),
    );
  proxy.end = (callback) => {
    find().release();
    return withCallback(callback, (done) => nextTick(done));
  };
  proxy.release = () => {
    if (released) throw new Error('Release called on client which has already been released to the pool.');
    released = true;
    find().release();
  };
  return proxy;
}
