import { AsyncResource } from 'node:async_hooks';
import { finished, type Readable } from 'node:stream';
import { bindContext, intercept, type Method, nextTick } from '../../core/src/internal';
import { postgres, refuse } from '../../dialects/src/internal';
import type { Command, ConnectionHandle, Effects, Statement } from '../../sql/src/internal';
import type { PostgresConnection } from './connection';
import { type Query, reject, type Sql, textsOf } from './private-api';

export type Route = (query?: Query) => ConnectionHandle<Sql>;

export const cancelled = (): Error =>
  Object.assign(new Error('canceling statement due to user request'), { code: '57014' });

class QueryStatement implements Statement<Sql> {
  readonly text: string;
  readonly pipelines: boolean;
  readonly stall?: () => number | undefined;
  readonly #query: Query;
  readonly #answer: Pick<Query, 'resolve' | 'reject'>;
  /** Callbacks and events come from the socket, and must find their scope. */
  readonly #context: AsyncResource | undefined;
  #result: unknown;
  #closed: Error | undefined;
  /** Present while a cursor or a COPY waits for its user. */
  #interrupt: ((reason: Error) => void) | undefined;
  #progress = 0;

  constructor(query: Query, text: string) {
    this.text = text;
    this.#query = query;
    this.#answer = { resolve: query.resolve.bind(query), reject: query.reject.bind(query) };
    this.pipelines = !query.cursorFn && !query.streaming;
    query.forEachFn &&= bindContext(query.forEachFn);
    if (this.pipelines) return;
    this.#context = new AsyncResource('TransactionScopeQuery');
    this.stall = () => (this.#interrupt ? this.#progress : undefined);
  }

  run(connection: PostgresConnection, done: (error?: Error) => void): void {
    const query = this.#query;
    if (query.cancelled) return nextTick(done, cancelled());
    if (query.cursorFn) this.#watchCursor();
    const ended = new Promise<Error | undefined>((end) => {
      // The library holds the next query back until this one is written or settled, and we hold back the settling.
      const resolve = (error: Error | undefined): void => (query.onwrite?.(), end(error));
      const reject: Query['reject'] = (error) => resolve(error as Error);
      const keep: Query['resolve'] = (result) => {
        if (this.#result) return;
        this.#result = result;
        if (query.streaming && 'pipe' in (result as object)) this.#watchCopy(result as Readable, resolve);
        else resolve(undefined);
      };
      query.reject = reject;
      query.resolve = keep;
    });
    connection
      .run(query, this.text, ended)
      .then((error) => done(error === this.#closed ? undefined : error), done);
  }

  /** An iterator puts another function in its place for each batch of rows. */
  #watchCursor(): void {
    let read = this.#query.cursorFn!;
    const watched: Method = (rows) =>
      new Promise((resolve, reject) => {
        this.#progress++;
        this.#interrupt = reject;
        if (this.#closed) reject(this.#closed);
        else Promise.resolve(this.#context!.runInAsyncScope(read, undefined, rows)).then(resolve, reject);
      }).finally(() => (this.#interrupt = undefined));
    void Object.defineProperty(this.#query, 'cursorFn', {
      get: () => watched,
      set: (next: Method) => void (read = next),
    });
  }

  #watchCopy(stream: Readable, end: (error: Error | undefined) => void): void {
    this.#interrupt = (reason) => stream.on('error', () => {}).destroy(reason);
    for (const name of ['read', 'write'].filter((it) => it in stream))
      intercept(stream, name as 'read', (_, go, args) => (this.#progress++, go(...args)));
    stream.emit = this.#context!.bind(stream.emit);
    finished(stream, (error) => end(error ?? undefined));
    this.#answer.resolve(stream);
  }

  settle(error: Error | undefined): void {
    const given = this.#closed ?? error;
    if (given) reject(this.#query, given, this.#answer);
    else this.#answer.resolve(this.#result);
  }

  close(reason: Error): void {
    this.#closed ??= reason;
    this.#interrupt?.(reason);
  }
}

function parseBatch(parts: ReturnType<typeof textsOf>): Effects | undefined {
  const all = parts.flatMap((it) => postgres.parse(it.text, it.parameters) ?? []) as Effects[];
  if (all.some((it) => it.kind !== 'effects')) refuse('A batch with transaction control in it');
  if (all.some((it) => it.verify)) refuse('A batch whose meaning depends on standard_conforming_strings');
  return all.reduce<Effects | undefined>(
    (a, b) =>
      a
        ? {
            ...a,
            settings: [...a.settings, ...b.settings],
            locks: [...a.locks, ...b.locks],
            atCommit: [...a.atCommit, ...b.atCommit],
            guardIds: a.guardIds ?? b.guardIds,
          }
        : b,
    undefined,
  );
}

/** Sends a query through the handle that `find` gives. */
export function send(find: Route, query: Query): void {
  try {
    const [handle, parts] = [find(query), textsOf(query)];
    const text = parts.map((it) => it.text).join('\n;');
    const parsed: Command | Effects | undefined = query.parts
      ? parseBatch(parts)
      : postgres.parse(text, parts[0]!.parameters);
    if (!parsed || parsed.kind === 'effects') return handle.execute(new QueryStatement(query, text), parsed);
    if (handle.takenAt === undefined && parsed.kind === 'begin')
      refuse('A BEGIN that is sent to the pool, and not by sql.begin or on a reserved connection,');
    handle.control(parsed).then(
      () => query.resolve(Object.assign([], { command: parsed.kind.toUpperCase(), count: null })),
      (error) => query.reject(error),
    );
  } catch (error) {
    reject(query, error);
  }
}
