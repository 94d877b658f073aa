// Every use of the private parts of mysql2 is in this file.
import { EventEmitter } from 'node:events';
import { PassThrough, type Readable } from 'node:stream';
import { intercept, InvalidOperationError, type Method } from '../../core/src/internal';

export type Callback = (error?: Error | null, ...results: unknown[]) => void;

/** One exchange with the server: a query, the prepare or the execute of a statement, a ping, and so on. */
export interface Command extends EventEmitter {
  sql?: string;
  query?: string;
  values?: unknown;
  statement?: { query: string };
  stream?: Method;
  onResult?: Callback | undefined;
}

export interface Native
  extends
    EventEmitter,
    Record<
      | 'addCommand'
      | 'query'
      | 'execute'
      | 'end'
      | 'close'
      | 'destroy'
      | 'pause'
      | 'resume'
      | 'promise'
      | 'escape'
      | 'escapeId',
      Method
    > {
  config: Record<string, unknown>;
  threadId: number;
  serverStatus: number;
  stream: { destroy(): void; destroyed: boolean };
  _command: Command | null | undefined;
  _commands: { length: number };
  _paused: boolean;
  _closing: boolean;
  _fatalError: unknown;
  _pool?: unknown;
}

export interface Pool
  extends EventEmitter, Record<'getConnection' | 'releaseConnection' | 'query' | 'execute' | 'end', Method> {
  config: { connectionLimit: number; resetOnRelease?: boolean; connectionConfig: Record<string, unknown> };
  _allConnections: { toArray(): Native[] };
  _freeConnections: { toArray(): Native[] };
}

export interface Library {
  createPool(config: object): Pool | { pool: Pool };
}

const Status = { inTransaction: 1, noBackslashEscapes: 512 };

/** A promise pool wraps one that takes callbacks. */
export const corePoolOf = (pool: object): Pool => (pool as { pool?: Pool }).pool ?? (pool as Pool);

export function classWith<T extends object>(instance: T, method: keyof T): T {
  while (!Object.hasOwn(instance, method)) instance = Object.getPrototypeOf(instance) as T;
  return instance;
}

/** The class of mysql2 itself, past any subclass. */
export function poolClassOf(pool: Pool): Pool {
  while ('getConnection' in Object.getPrototypeOf(pool)) pool = Object.getPrototypeOf(pool) as Pool;
  return pool;
}

/** Tells the callback with which a pool's `query` or `execute` takes a connection. */
export const isOfPoolQuery = (callback: unknown): boolean =>
  typeof callback === 'function' &&
  /\.once\(.end\b[^]*\.release\(\)/.test(Function.prototype.toString.call(callback));

/** A pool does not lead to that class, and the promise module does not export it. This connection leads nowhere. */
export function sampleFor(pool: Pool): Native {
  const Class = pool.constructor as new (options: object) => Pool;
  const connectionConfig = {
    ...pool.config.connectionConfig,
    stream: () => new PassThrough(),
    connectTimeout: 0,
  };
  const blank = new Class({ config: { connectionLimit: 1, connectionConfig } });
  blank.getConnection(() => {});
  return blank._allConnections.toArray()[0]!;
}

export function checkConnection(native: Native): void {
  if (typeof native.addCommand !== 'function' || typeof native.serverStatus !== 'number')
    throw new InvalidOperationError('UNSUPPORTED', 'transaction-scope needs mysql2 3.25 or a later 3.');
}

export const kindOf = (command: Command): string => command.constructor.name;

export const textOf = (command: Command): string | undefined =>
  kindOf(command) === 'Query' || kindOf(command) === 'Execute'
    ? (command.sql ?? command.statement?.query)
    : undefined;

/** As the server said with its last answer, unless that was an error. */
export const isInTransaction = (native: Native): boolean =>
  Boolean(native.serverStatus & Status.inTransaction);

export const hasBackslashEscapes = (native: Native): boolean =>
  !native.config.noBackslashEscapes && !(native.serverStatus & Status.noBackslashEscapes);

export const isUsable = (native: Native): boolean =>
  !native._closing && !native._fatalError && !native.stream.destroyed;

export const isIdle = (native: Native): boolean =>
  isUsable(native) &&
  !isInTransaction(native) &&
  native._commands.length === 0 &&
  (!native._command || kindOf(native._command) === 'ClientHandshake');

export const isPaused = (native: Native): boolean => native._paused;

export const isRemoved = (native: Native): boolean => !native._pool;

export function destroy(native: Native): void {
  native.on('error', () => {});
  asOwn(native, () => native.destroy());
  native.stream.destroy();
}

/** A connection in no pool, of the same class as `like`. */
export function openLike(like: Native, config: object): Native {
  const Class = classWith(Object.getPrototypeOf(like) as Native, 'addCommand').constructor as new (
    options: object,
  ) => Native;
  return new Class({ config }).on('error', () => {});
}

const ownCalls = new WeakSet<Native>();

/** Makes a call that the hooks on the connection's methods let through. */
export function asOwn(native: Native, call: () => unknown): void {
  ownCalls.add(native);
  try {
    call();
  } finally {
    ownCalls.delete(native);
  }
}

/** SQL of our own, whatever the application has chosen for values and rows. Gives the rows as text. */
export function queryOn(native: Native, text: string, values?: unknown[]): Promise<unknown> {
  const left = [...(values ?? [])];
  const options = {
    sql: values
      ? text.replace(/\?\??/g, (it) => String(native[it === '?' ? 'escape' : 'escapeId'](left.shift())))
      : text,
    rowsAsArray: true,
    nestTables: false,
    namedPlaceholders: false,
    typeCast: (field: { string(): unknown }) => field.string(),
  };
  const { config } = native;
  return new Promise((resolve, reject) => {
    if (config.queryFormat)
      native.config = Object.create(config, { queryFormat: { value: undefined } }) as typeof config;
    asOwn(native, () =>
      native.query(options, (error: Error | null, rows: unknown) => (error ? reject(error) : resolve(rows))),
    );
    native.config = config;
  });
}

const streams = new WeakMap<Command, Readable | undefined>();

export function watchStream(command: Command): void {
  if (!command.stream || streams.has(command)) return;
  streams.set(command, undefined);
  intercept(command, 'stream', (_, make, args) =>
    streams.set(command, make(...args) as Readable).get(command),
  );
}

/** Its reader may be gone, and an error that nobody listens for would end the process. */
export function silence(command: Command): void {
  for (const it of [command, streams.get(command)]) it?.on('error', () => {});
}

export const connectionsOf = (pool: Pool): { native: Native; isOut: boolean }[] =>
  pool._allConnections
    .toArray()
    .map((native) => ({ native, isOut: !pool._freeConnections.toArray().includes(native) }));

export const isOwnCall = (native: Native): boolean => ownCalls.has(native);

/** A prepared statement is run on the connection that it names. */
export const bindStatement = (statement: object, connection: Native): object =>
  Object.assign(Object.create(statement) as object, { _connection: connection });

/** An object that passes for `sample`, with no socket behind it. `real` gives the connection that its statements go to. */
export function createBlank(sample: Native, real: () => Native | undefined): Native {
  const blank = Object.create(Object.getPrototypeOf(sample) as object) as Native;
  (EventEmitter as unknown as Method).call(blank);
  for (const key of ['threadId', 'serverStatus', 'stream'] as const)
    Object.defineProperty(blank, key, { get: () => (real() ?? sample)[key] });
  // With a command ahead of it, a query is formatted for either way of escaping, and chooses as it is sent.
  return Object.assign(blank, {
    config: sample.config,
    authorized: true,
    _sqlModeOverride: null,
    _command: {},
    _statements: new Map(),
  });
}
