// Measurements that need no second contender. Each gives microseconds per operation, unless it says otherwise.
import pg from 'pg';
import { Transaction, TransactionScope } from 'transaction-scope';
import { enlist } from 'transaction-scope/pg';

const FRAMES = 25;
const { run } = TransactionScope;
let pool: pg.Pool | undefined;

async function timed(count: number, all: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await all();
  return ((performance.now() - start) * 1000) / count;
}

async function repeat(count: number, step: () => Promise<unknown>): Promise<void> {
  for (let i = 0; i < count; i++) await step();
}

const each = (count: number, step: () => Promise<unknown>): Promise<number> =>
  timed(count, () => repeat(count, step));
const atOnce = (count: number, step: () => Promise<unknown>): Promise<unknown> =>
  Promise.all(Array.from({ length: count }, step));
const under = (frames: number, call: () => Promise<unknown>): Promise<unknown> =>
  frames > 1 ? under(frames - 1, call) : call();
const nothing = async (): Promise<void> => void (await undefined);
const nextTurn = (): Promise<void> => new Promise(setImmediate);

async function using(work: () => Promise<unknown>): Promise<void> {
  await using scope = new TransactionScope();
  await work();
  scope.complete();
}

/** Gives the bytes by which the heap grows between the first tenth of `count` scopes and the last. */
async function heapGrowth(
  count: number,
  loop: (count: number, sample: () => Promise<void>) => Promise<void>,
): Promise<number> {
  const sizes: number[] = [];
  await loop(count, async () => {
    for (let i = 0; i < 2; i++) await nextTurn().then(() => gc!());
    sizes.push(process.memoryUsage().heapUsed);
  });
  return sizes.at(-1)! - sizes[0]!;
}

const inSequence = (scope: typeof using) => (count: number) =>
  heapGrowth(count, (_, sample) => repeat(10, () => repeat(count / 10, () => scope(nothing)).then(sample)));

/** A worker that starts each scope from the last one's callback, and so inherits its context. */
const chained = (scope: typeof using) => (count: number) =>
  heapGrowth(
    count,
    (_, sample) =>
      new Promise((finished) => {
        let done = 0;
        const step = (): void => void scope(async () => Transaction.current!.onCommit(() => void next()));
        async function next(): Promise<void> {
          if (++done % (count / 10) === 0) await sample();
          if (done < count) step();
          else finished();
        }
        step();
      }),
  );

function inOneScope(work: (count: number) => Promise<unknown>) {
  return (count: number, url: string) => {
    pool ??= enlist(new pg.Pool({ connectionString: url }));
    return timed(count, () => run(() => work(count)));
  };
}

const select = (): Promise<unknown> => pool!.query('SELECT 1');
const nest = async (depth: number): Promise<unknown> =>
  depth && run(() => select().then(() => nest(depth - 1)), { option: 'Nested' });

async function ownTransaction(work: (client: pg.PoolClient) => Promise<unknown>): Promise<void> {
  const client = await pool!.connect();
  await client.query('BEGIN');
  await work(client);
  await client.query('COMMIT');
  client.release();
}

export const probes = {
  'no scope': (count) => each(count, () => under(FRAMES, nothing)),
  run: (count) => each(count, () => under(FRAMES, () => run(nothing))),
  'await using': (count) => each(count, () => under(FRAMES, () => using(nothing))),

  'an await, no scope open': (count) => run(nothing).then(() => each(count, () => Promise.resolve())),
  async 'an await, beside an open scope'(count) {
    let close!: () => void;
    const open = using(() => new Promise<void>((resolve) => (close = resolve)));
    const time = await each(count, () => Promise.resolve());
    close();
    return open.then(() => time);
  },

  'open scopes, run': (count) => timed(count, () => atOnce(count, () => run(nextTurn))),
  'open scopes, await using': (count) => timed(count, () => atOnce(count, () => using(nextTurn))),
  'joined scopes in sequence, run': (count) =>
    timed(count, () => run(() => repeat(count, () => run(nothing)))),
  'joined scopes in sequence, await using': (count) =>
    timed(count, () => using(() => repeat(count, () => using(nothing)))),
  'statements in one scope, in sequence': inOneScope((count) => repeat(count, select)),
  'statements in one scope, at once': inOneScope((count) => atOnce(count, select)),
  'savepoints that are never released': inOneScope((count) =>
    ownTransaction((client) =>
      repeat(count, () => client.query('SAVEPOINT s').then(() => client.query('SELECT 1'))),
    ),
  ),
  'own transactions, at once': inOneScope((count) =>
    atOnce(count, () => ownTransaction((client) => client.query('SELECT 1'))),
  ),
  'Nested scopes, each inside the last': inOneScope(nest),
  'statements in one script': inOneScope((count) => pool!.query("DO 'BEGIN END';".repeat(count))),

  'in sequence, run': inSequence((work) => run(work).then()),
  'in sequence, await using': inSequence(using),
  "from the last one's callback, run": chained((work) => run(work).then()),
  "from the last one's callback, await using": chained(using),
} satisfies Record<string, (count: number, url: string) => Promise<number>>;

export type Probe = keyof typeof probes;
