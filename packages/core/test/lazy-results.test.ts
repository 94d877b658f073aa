import { Readable, Transform, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { concatMap, defer, lastValueFrom, of, range, Subject, take, toArray } from 'rxjs';
import { Transaction, TransactionScope } from 'transaction-scope';
import { useDatabase } from '../../pg/test/fixture';
import { fail, failureOf } from '../../test-support/src/promises';

const db = useDatabase();
const { run } = TransactionScope;
const REFUSED = { code: 'SCOPE_ENDED', message: expect.stringContaining('returned from the scope "export"') };

/** Yields enough before its work that no read-ahead reaches that inside the scope. */
async function* generate(work) {
  for (let i = 0; i < 40; i++) yield Buffer.alloc(1 << 16);
  await work();
  yield Buffer.from('last');
}
function webStream(work) {
  const source = generate(work);
  const pull = (controller) =>
    source.next().then(({ done, value }) => (done ? controller.close() : controller.enqueue(value)));
  return new ReadableStream({ pull }, { highWaterMark: 0 });
}
const isLast = (chunk) => chunk.length === 4;
async function iterate(iterable, atEnd) {
  for await (const chunk of iterable) if (isLast(chunk)) await atEnd();
}
const pipe = (stream, atEnd) =>
  pipeline(
    stream,
    new Writable({
      objectMode: true,
      write: (chunk, _, next) => (isLast(chunk) ? atEnd().then(() => next(), next) : setImmediate(next)),
    }),
  );

/** How to make a result that does `work`, and to read it with a step of the reader's own at its end. */
const kinds = {
  'an async generator': [generate, iterate],
  'an async iterable': [(work) => ({ [Symbol.asyncIterator]: () => generate(work) }), iterate],
  'a frozen iterable': [(work) => Object.freeze({ [Symbol.asyncIterator]: () => generate(work) }), iterate],
  'a generator of promises': [
    function* (work) {
      yield work().then(() => 'last');
    },
    iterate,
  ],
  'an Observable': [
    (work) => of(1).pipe(concatMap(() => defer(work))),
    (result, atEnd) => lastValueFrom(result.pipe(concatMap(atEnd))),
  ],
  'a Readable': [(work) => Readable.from(generate(work)), pipe],
  'the end of a pipe': [
    (work) => {
      const end = new Transform({
        objectMode: true,
        highWaterMark: 1,
        transform: (it, _, next) => next(null, it),
      });
      return Readable.from(generate(work))
        .on('error', (error) => end.destroy(error))
        .pipe(end);
    },
    pipe,
  ],
  'a web stream that is iterated': [webStream, iterate],
  'a web stream that is piped': [
    webStream,
    (result, atEnd) => result.pipeTo(new WritableStream({ write: (it) => isLast(it) && atEnd() })),
  ],
  'a Response': [
    (work) => new Response(webStream(work)),
    (result, atEnd) => result.arrayBuffer().then(atEnd),
  ],
};

describe.each(Object.keys(kinds))('%s', (kind) => {
  const [make, read] = kinds[kind];
  const returned = (work, option) => run(() => make(work), { name: 'export', option });
  const nothing = async () => {};

  test('has its statements refused, and is told why', async () => {
    await expect(read(await returned(() => db.insert(1)), nothing)).rejects.toMatchObject(REFUSED);
    expect(await db.stored()).toEqual([]);
  });

  test('works if it makes none, and its reader’s statements are the reader’s', async () => {
    await read(await returned(nothing), () => db.insert(1));
    await failureOf(
      run(async () => read(await returned(nothing, 'RequiresNew'), () => db.insert(2)).then(fail)),
    );
    await run(async () => read(await returned(nothing, 'RequiresNew'), () => db.insert(3)));
    expect(await db.stored()).toEqual([1, 3]);
  });

  test('can give its work a scope of its own', async () => {
    await read(await returned(() => run(() => db.insert(1), { option: 'RequiresNew' })), nothing);
    expect(await db.stored()).toEqual([1]);
  });
});

describe.each(['an async generator', 'an Observable', 'a Readable', 'a Response'])(
  '%s read in a scope',
  (kind) => {
    const [make, read] = kinds[kind];
    const readInside = async (option, work) =>
      read(await run(() => make(work), { option, name: 'export' }), async () => {});

    test('is part of the transaction that it had joined, which its failure aborts', async () => {
      await run(() => readInside('Required', () => db.insert(1)));
      const swallowed = run(() => failureOf(readInside('Required', () => db.insert(2).then(fail))));
      await expect(swallowed).rejects.toThrow(/the result of the scope "export" failed: boom/);
      expect(await db.stored()).toEqual([1]);
    });

    test.each(['RequiresNew', 'Nested'])(
      'does not slip from %s into the reader’s transaction',
      async (option) => {
        await run(() => expect(readInside(option, () => db.insert(1))).rejects.toMatchObject(REFUSED));
        expect(await db.stored()).toEqual([]);
      },
    );

    test('stays out of it under Suppress', async () => {
      await failureOf(run(() => readInside('Suppress', () => db.insert(1)).then(fail)));
      expect(await db.stored()).toEqual([1]);
    });
  },
);

test('a result keeps its identity, and an endless Observable can still be stopped', async () => {
  const endless = range(0, Infinity);
  expect(await run(() => endless)).toBe(endless);
  expect(await lastValueFrom(endless.pipe(take(2), toArray()))).toEqual([0, 1]);
});

test('the subscribers of a returned Subject run in the scope of whoever emits', async () => {
  const subject = await run(() => new Subject());
  const seen = [];
  for (const it of [subject, await run(() => subject.asObservable())])
    it.subscribe(() => seen.push(Transaction.current));
  const emitter = await run(() => (subject.next(), Transaction.current));
  expect(seen.map((it) => it === emitter)).toEqual([true, true]);
});

test('a listener that a returned stream was given inside the scope is refused too', async () => {
  let late;
  const stream = await run(() => Readable.from(['a']).on('end', () => (late = failureOf(db.insert(1)))), {
    name: 'export',
  });
  expect(await stream.toArray()).toEqual(['a']);
  expect([await late, await db.stored()]).toMatchObject([REFUSED, []]);
});
