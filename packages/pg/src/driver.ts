import { beneath, defineMethod } from '../../core/src/internal';
import { postgres } from '../../dialects/src/internal';
import type { ProxyingDriver } from '../../sql/src/internal';
import { PgConnection } from './connection';
import {
  addressOf,
  checkClientClass,
  type Client,
  isIdle,
  type Library,
  socketOf,
  startupOptionsOf,
} from './private-api';
import { ProtocolObserver } from './protocol-observer';
import { createProxy } from './proxy';
import { directArguments, query } from './query';
import { textOf } from './query-statement';

export const pgDriver: ProxyingDriver<Client> = {
  dialect: postgres,
  attach: (client, pool, observer) => new PgConnection(client, pool, observer),
  createProxy,
  guard(client, route) {
    const plain = beneath(client, 'query');
    defineMethod(client, 'query', function (...args) {
      if (ProtocolObserver.find(client)?.isSending) return plain.query.apply(this, args);
      const find = route(textOf(args[0]));
      return find ? query(find, {}, args) : plain.query.apply(this, directArguments(args));
    });
  },
  isIdle,
  describe: async (client) => ({ address: addressOf(client), startupOptions: startupOptionsOf(client) }),
  checkLibrary: (library) => checkClientClass((library as Library).Client.prototype),
  destroy: (client) => void socketOf(client).destroy(),
};
