import { Readable, Transform, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { BehaviorSubject, concatMap, defer, lastValueFrom, of, range, Subject, take, toArray } from 'rxjs';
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
  'an iterable of promises': [
    (work) => ({
      *[Symbol.iterator]() {
        yield work().then(() => 'last');
      },
    }),
    iterate,
  ],
  'a piped Subject': [
    (work) => new BehaviorSubject(1).pipe(take(1), concatMap(work)),
    (result, atEnd) => lastValueFrom(result.pipe(concatMap(atEnd))),
  ],
  'a Transform': [
    (work) => new Transform({ transform: (it, _, next) => work().then(() => next(null, it), next) }),
    (result, atEnd) => pipe(result.end('last'), atEnd),
  ],
  'a Writable': [
    (work) => new Writable({ write: (_, __, next) => work().then(() => next(), next) }).on('error', () => {}),
    (result, atEnd) =>
      new Promise((resolve, reject) =>
        result.write('a', (error) => (error ? reject(error) : resolve(atEnd()))),
      ),
  ],
  'a TransformStream': [
    (work) =>
      new TransformStream({ transform: (it, controller) => work().then(() => controller.enqueue(it)) }),
    (result, atEnd) =>
      iterate(
        webStream(async () => {})
          .pipeThrough(new TransformStream({ transform: (it, to) => void (isLast(it) && to.enqueue(it)) }))
          .pipeThrough(result),
        atEnd,
      ),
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

test('a generator and a Node stream keep their identity, and an endless Observable can still be stopped', async () => {
  for (const result of [generate(fail), Readable.from([])]) expect(await run(() => result)).toBe(result);
  expect(await lastValueFrom((await run(() => range(0, Infinity))).pipe(take(2), toArray()))).toEqual([0, 1]);
});

test('an Observable or iterable that lives on is not tied to a scope that once returned it', async () => {
  let id = 0;
  const write = () => db.insert(++id);
  for (const [make, read] of [kinds['an Observable'], kinds['an async iterable']]) {
    const shared = make(write);
    await run(() => shared, { option: 'Suppress' });
    await failureOf(run(() => read(shared, async () => {}).then(fail)));
    await run(() => shared);
    await run(() => read(shared, async () => {}));
  }
  expect(await db.stored()).toEqual([2, 4]);
});

test('what a Subject emits later is refused too, and its subscriber stays with whoever emits', async () => {
  const subject = new Subject();
  const result = await run(() => subject.pipe(concatMap((id) => db.insert(id))), { name: 'export' });
  const reading = failureOf(lastValueFrom(result));
  subject.next(1);
  expect([await reading, await db.stored()]).toMatchObject([REFUSED, []]);
});

test('a reader that fails does not abort the transaction that the stream had joined', async () => {
  await run(async () => {
    await db.insert(1);
    await failureOf(
      pipeline(
        await run(() => Readable.from(generate(fail))),
        new Writable({ write: (_, __, next) => next(new Error('full')) }),
      ),
    );
  });
  expect(await db.stored()).toEqual([1]);
});

test('a web stream of bytes stays one, and is free again after a reader that stops early', async () => {
  const stream = await run(() => new Blob(['abc']).stream());
  const reader = stream.getReader({ mode: 'byob' });
  expect(Buffer.from((await reader.read(new Uint8Array(1))).value).toString()).toBe('a');
  reader.releaseLock();
  expect(Buffer.from((await stream.getReader().read()).value).toString()).toBe('bc');
});

test('a result that refuses to be looked at is passed through', async () => {
  const strict = new Proxy({}, { get: (_, key) => (key === 'then' ? undefined : fail()) });
  expect((await run(() => strict)) === strict).toBe(true);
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
