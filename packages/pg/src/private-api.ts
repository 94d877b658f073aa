// Every use of the private parts of pg, pg-pool and pg-cursor is in this file.
import { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import {
  clearTimeout,
  defineMethod,
  intercept,
  InvalidOperationError,
  type Method,
  setTimeout,
} from '../../core/src/internal';

interface Wire extends EventEmitter {
  stream: Socket;
  connect(port: number | string, host?: string): void;
  requestSsl(): void;
  bind(config?: { values?: unknown[]; valueMapper?: Method | undefined }): void;
  execute(config: unknown): void;
  sync(): void;
  query(text: string): void;
  cancel(processID: unknown, secretKey: unknown): void;
}

export interface TypeOverrides {
  getTypeParser: Method;
  setTypeParser: Method;
}

export interface Client extends EventEmitter {
  query: Method;
  connect: Method;
  end: Method;
  release(error?: unknown): void;
  setTypeParser: Method;
  getTypeParser: Method;
  host: string;
  port: number;
  user: string | undefined;
  database: string | undefined;
  ssl: unknown;
  sslNegotiation?: string;
  processID: unknown;
  secretKey: unknown;
  connectionParameters: { options?: string; password?: unknown; query_timeout?: unknown };
  binary: unknown;
  connection: Wire;
  pipeline?: boolean;
  getTransactionStatus?(): string | null;
  readyForQuery?: boolean;
  hasExecuted?: boolean;
  _activeQuery?: unknown;
  _queryQueue?: unknown[];
  /** The two above, before pg 8.17. Since then, reading them prints a warning. */
  activeQuery?: unknown;
  queryQueue?: unknown[];
  _pulseQueryQueue: Method;
  _sentQueryQueue?: unknown[];
  _connecting: boolean;
  _connected: boolean;
  _queryable: boolean;
  _ending: boolean;
  _ended?: boolean;
  _types: TypeOverrides;
}

export interface Pool extends EventEmitter {
  query: Method;
  connect: Method;
  end: Method;
  ending: boolean;
  options: { max: number; password?: unknown; stream?: unknown; onConnect?: unknown; verify?: unknown };
  Client: { new (options: object): Client; prototype: object };
  newClient: Method;
  _release: Method;
  _clients: Client[];
  _idle: { client: Client }[];
}

export interface Library {
  Pool: { prototype: Pool };
  Client: { new (options: object): Client; prototype: Client; Query: new (config: object) => Submittable };
}

/** A `pg.Query`, a cursor, a query stream or a COPY stream. */
export interface Submittable {
  submit: Method;
  handleError(error: Error): void;
  callback?: unknown;
  query_timeout?: unknown;
  text?: unknown;
  values?: unknown;
  cursor?: Cursor;
}

export interface Cursor extends Submittable {
  state: string;
  connection: unknown;
  close: Method;
}

function checkMethods(target: object, what: string, names: string[]): void {
  const missing = names.filter((name) => typeof Reflect.get(target, name) !== 'function');
  if (missing.length === 0) return;
  throw new InvalidOperationError(
    'UNSUPPORTED',
    `This ${what} has no ${missing.join(', ')}. transaction-scope needs the JavaScript client of pg 8; pg-native is not supported.`,
  );
}

const statuses = new WeakMap<Client, string | undefined>();
const mendedClasses = new WeakSet<object>();

/** Keeps the transaction status for a pg that does not. Each client passes here before it sends a query. */
function watchStatuses(prototype: Client): void {
  intercept(prototype, '_pulseQueryQueue', (client, pulse) => {
    if (!statuses.has(client)) {
      statuses.set(client, statusOf(client));
      client.connection.prependListener('readyForQuery', ({ status }) => statuses.set(client, status));
    }
    return pulse();
  });
}

/** Under `query_timeout`, an older pg calls the callback of a cursor or stream even if that has none. */
function supplyCallbacks(prototype: Client): void {
  intercept(prototype, 'query', (client, query, args) => {
    const config = args[0] as Partial<Submittable> | null | undefined;
    const isTimed = config?.submit && (config.query_timeout || client.connectionParameters.query_timeout);
    if (isTimed && typeof args[1] !== 'function') config.callback ??= (): void => {};
    return query(...args);
  });
}

/** Undefined for a client of an older pg whose last query ended before its class was watched. */
function statusOf(client: Client): string | undefined {
  // In the callback of its own `connect`, a client has no status yet.
  if (client.getTransactionStatus) return client.getTransactionStatus() ?? 'I';
  return client.hasExecuted ? statuses.get(client) : 'I';
}

/** Throws unless clients of this class can take part, and makes up for what an older pg lacks. */
export function checkClientClass(prototype: object): void {
  checkMethods(prototype, 'pg client', [
    'query',
    '_handleReadyForQuery',
    '_handleParseComplete',
    '_pulseQueryQueue',
  ]);
  if ('getTransactionStatus' in prototype || mendedClasses.has(prototype)) return;
  mendedClasses.add(prototype);
  watchStatuses(prototype as Client);
  supplyCallbacks(prototype as Client);
}

export function checkPool(pool: Pool): void {
  checkMethods(pool, 'pg pool', ['newClient', '_release']);
  checkClientClass(pool.Client.prototype);
}

export function isSupported(pool: Pool): boolean {
  try {
    checkPool(pool);
    return true;
  } catch {
    return false;
  }
}

/** `pg.Pool` only binds a client class to the pool of pg-pool, which applications use directly too. */
export function basePoolClass(prototype: Pool): Pool {
  while (!Object.hasOwn(prototype, 'newClient')) prototype = Object.getPrototypeOf(prototype) as Pool;
  return prototype;
}

export function interceptPool(
  pool: Pool,
  hooks: {
    opening(open: () => Client): void;
    releasing(client: Client, release: (discard: boolean) => unknown): unknown;
  },
): void {
  intercept(pool, 'newClient', (_, original, args) =>
    hooks.opening(() => {
      original(...args);
      return pool._clients.at(-1)!;
    }),
  );
  const release = pool._release;
  defineMethod(pool, '_release', function (client, listener, error) {
    // A falsy `error` reaches the pool's `release` event as it was given.
    return hooks.releasing(client as Client, (discard) =>
      release.call(this, client, listener, error || discard || error),
    );
  });
}

/** Only what it logs tells the `query` of pg-pool, and the callback that this gives `connect`, from others. */
export const isOfPoolQuery = (candidate: unknown): boolean =>
  typeof candidate === 'function' &&
  Function.prototype.toString.call(candidate).includes('dispatching query');

const poolQueries = new WeakMap<Method, boolean>();

export function isPoolQuery(method: Method): boolean {
  if (!poolQueries.has(method)) poolQueries.set(method, isOfPoolQuery(method));
  return poolQueries.get(method)!;
}

/** Answers that callback with as much of a client as it uses. */
export function lendToPoolQuery(callback: Method, query: Method): void {
  const ignore = (): void => {};
  callback(undefined, { query, once: ignore, removeListener: ignore, release: ignore });
}

export function clientsOf(pool: Pool): { client: Client; checkedOut: boolean }[] {
  return pool._clients.map((client) => ({
    client,
    checkedOut: !pool._idle.some((idle) => idle.client === client),
  }));
}

export const hasConnected = (client: Client): boolean =>
  client._connecting || client._connected || client._ending;
export const hasEnded = (client: Client): boolean => client._ended ?? socketOf(client).destroyed;
export const isUsable = (client: Client): boolean => client._queryable && !client._ending;
const hasQueries = (client: Client): boolean =>
  client._queryQueue
    ? Boolean(client._activeQuery || client._queryQueue.length || client._sentQueryQueue?.length)
    : Boolean(client.activeQuery || client.queryQueue!.length);
export const isReady = (client: Client): boolean => client.readyForQuery === true && !hasQueries(client);
export const isIdle = (client: Client): boolean =>
  client._connected && client.readyForQuery !== false && !hasQueries(client) && statusOf(client) === 'I';
export const socketOf = (client: Client): Socket => client.connection.stream;

/** Clients with equal keys reach the same database with the same rights and settings. */
export function connectionKey(client: Client): string {
  return JSON.stringify({ ...client.connectionParameters, ssl: undefined });
}

/** Clients with equal addresses log in to the same database as the same user. */
export const addressOf = ({ host, port, user, database }: Client): string =>
  JSON.stringify([host, port, user, database]);

/** A client as the pool would make it, never to be connected. A socket factory may connect by itself. */
export const templateOf = (library: unknown): Client =>
  new (library as Library).Client({ ...(library as Partial<Pool>).options, stream: undefined });

/** The options for another client like this one. */
export const optionsOf = ({ connectionParameters }: Client): object => ({
  ...connectionParameters,
  password: connectionParameters.password,
});

export const startupOptionsOf = (client: Client): string => client.connectionParameters.options ?? '';

/** Text results, as arrays, whatever parsers the application has set. */
export const ownQuery = (text: string, values?: unknown[]): object => ({
  text,
  values,
  rowMode: 'array',
  types: { getTypeParser: () => String },
});

const valueMappers = new WeakMap<object, Method>();

/** pg shows its own way to turn a value into text only to the connection that a query is sent on. */
function valueMapperOf({ Client }: Library): Method {
  const ignore = (): void => {};
  const bind = ({ valueMapper }: { valueMapper: Method }): unknown => valueMappers.set(Client, valueMapper);
  const wire = {
    stream: {},
    parsedStatements: {},
    submittedNamedStatements: {},
    bind,
    parse: ignore,
    describe: ignore,
    execute: ignore,
    sync: ignore,
  };
  if (!valueMappers.has(Client)) new Client.Query({ text: '$1', values: [0] }).submit(wire);
  return valueMappers.get(Client)!;
}

/** A query's values as pg would send them now. Those that it rejects are left for it to report. */
export function readValues(values: unknown, library: unknown): unknown {
  if (!Array.isArray(values)) return values;
  try {
    return values.map((value: unknown) => {
      const mapped =
        typeof value === 'object' && value !== null ? valueMapperOf(library as Library)(value) : value;
      return Buffer.isBuffer(mapped) ? Buffer.from(mapped) : mapped;
    });
  } catch {
    return values;
  }
}

/** Type parsers that are set apart from those of a client, which they fall back on. */
export function parsersOver(base: () => TypeOverrides): TypeOverrides {
  const Overrides = base().constructor as new (types: object) => TypeOverrides;
  return new Overrides({ getTypeParser: (...args: unknown[]) => base().getTypeParser(...args) });
}

export const parsersOf = (client: Client): TypeOverrides => client._types;

export function withParsers(parsers: TypeOverrides, client: Client, send: () => void): void {
  const own = client._types;
  client._types = parsers;
  try {
    send();
  } finally {
    client._types = own;
  }
}

/** Runs `send` with the type parsers, result format and query timeout of another client. */
export function withOptionsOf(source: Client, client: Client, send: () => void): void {
  const copy = ({ _types, binary, connectionParameters }: Client): object => ({
    _types,
    binary,
    connectionParameters,
  });
  const own = copy(client);
  Object.assign(client, copy(source));
  try {
    send();
  } finally {
    Object.assign(client, own);
  }
}

export interface WireHooks {
  /** Gives true to keep the server's message from pg. */
  receive(event: string | symbol, message: unknown): boolean;
  /** pg is about to write such a message. */
  send(kind: 'execute' | 'sync' | 'query'): void;
  /** pg could not turn a value into text, and has given up on its query. */
  refuse(): void;
}

const isObject = (value: unknown): boolean => typeof value === 'object' && value !== null;

export function interceptWire({ connection: wire }: Client, hooks: WireHooks): void {
  const { emit, bind, execute, sync, query } = wire;
  wire.emit = (event: string | symbol, ...args: unknown[]): boolean =>
    hooks.receive(event, args[0]) || emit.call(wire, event, ...args);
  wire.bind = (config) => {
    const { values, valueMapper } = config ?? {};
    if (!valueMapper || !values?.some(isObject)) return bind.call(wire, config);
    try {
      // If it threw in there, an older pg-protocol would put what it had written so far into its next message.
      bind.call(wire, { ...config, values: values.map((it) => valueMapper(it)), valueMapper: undefined });
    } catch (error) {
      hooks.refuse();
      throw error;
    }
  };
  wire.execute = (config) => (hooks.send('execute'), execute.call(wire, config));
  wire.sync = () => (hooks.send('sync'), sync.call(wire));
  wire.query = (text) => (hooks.send('query'), query.call(wire, text));
}

export const sendSync = (client: Client): void => client.connection.sync();

/** Sends a CancelRequest on a socket of its own. The server closes that once it has passed the request on. */
export function sendCancel(client: Client, stream: unknown, timeout: number): Promise<void> {
  const { ssl, sslNegotiation, host, port } = client;
  const Wire = client.connection.constructor as new (config: object) => Wire;
  const wire = new Wire({ ssl, sslNegotiation, stream: typeof stream === 'function' ? stream : undefined });
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => wire.stream.destroy(new Error('The cancel request timed out.')), timeout);
    const request = (): void => wire.cancel(client.processID, client.secretKey);
    wire.on('connect', () => (!ssl ? request() : sslNegotiation !== 'direct' && wire.requestSsl()));
    wire.on('sslconnect', request).on('error', reject);
    wire.on('end', () => {
      clearTimeout(timer);
      resolve();
    });
    if (host.startsWith('/')) wire.connect(`${host}/.s.PGSQL.${port}`);
    else wire.connect(port, host);
  });
}

export function cursorOf(submittable: Submittable): Cursor | undefined {
  const cursor = submittable.cursor ?? submittable;
  return '_portal' in cursor ? (cursor as unknown as Cursor) : undefined;
}

export const isPlainQuery = (submittable: Submittable): boolean => 'requiresPreparation' in submittable;
export const cursorAwaitsReader = (cursor: Cursor): boolean => cursor.state === 'idle';

/** Ends a running cursor so that later reads fail: closed in the usual way, it would seem to have no more rows. */
export function failCursor(submittable: Submittable, cursor: Cursor, reason: Error): void {
  if (cursor.state === 'done' || cursor.state === 'error') return;
  cursor.handleError(reason);
  detachCursor(cursor);
  for (const message of [
    'RowDescription',
    'DataRow',
    'PortalSuspended',
    'CommandComplete',
    'ReadyForQuery',
    'EmptyQuery',
    'Error',
  ]) {
    Reflect.set(submittable, `handle${message}`, () => {});
  }
}

/** Keeps a late `close()` off a connection that has moved on. */
export function detachCursor(cursor: Cursor): void {
  cursor.connection = null;
}

/** An object that passes for an instance of the client class, with no connection behind it. */
export function createBlankClient(prototype: object): Client {
  const client = Object.create(prototype) as Client;
  (EventEmitter as unknown as Method).call(client);
  return client;
}
