import { once } from 'node:events';
import net from 'node:net';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { Transaction, TransactionScope } from 'transaction-scope';
import { useDatabase } from '../../pg/test/fixture';
import { COMMIT, startProxy } from '../../test-support/src/tcp-proxy';
import { barrier, fail, failureOf, gate } from '../../test-support/src/promises';
import { useServers } from './client';
import { frameworks } from './frameworks';

const db = useDatabase();
const listen = useServers();
const failAtCommit = () => db.pool.query('INSERT INTO deferred VALUES (1), (1)');
const ended = () => new Promise((resolve) => Transaction.current.onCompleted(resolve));

describe.each(Object.keys(frameworks))('%s', (name) => {
  const { create, middleware, pathOf } = frameworks[name];
  const serve = async (handler, settings = {}) => listen(await create({ handler, ...settings }));

  test.each([
    ['the framework', () => ({ status: 201, body: { ok: true } })],
    ['the handler itself', (raw) => void raw.writeHead(201).end('{"ok":true}')],
  ])('no byte of a response from %s is sent before the commit', async (_, respond) => {
    await using proxy = await startProxy(db.url);
    const pool = db.newPool({ connectionString: proxy.url }).on('error', () => {});
    let socket, sentEarly;
    proxy.trap = {
      match: COMMIT,
      when: 'before',
      spring: () => sleep(30).then(() => ((sentEarly = socket.bytesWritten), 'resume')),
    };
    const app = await serve(async ({ raw }) => {
      socket = raw.socket;
      await db.insert(1, pool);
      return respond(raw);
    });
    expect(await app.send()).toMatchObject({ status: 201, body: '{"ok":true}' });
    expect([sentEarly, await db.stored()]).toEqual([0, [1]]);
  });

  test('a failed commit goes to the error handler, without the handler’s body, cookies or length', async () => {
    const headers = { 'set-cookie': 'session=secret', 'x-order': '7' };
    const app = await serve(
      () =>
        Promise.all([db.insert(1), failAtCommit()]).then(() => ({
          headers,
          body: { secret: 'x'.repeat(99) },
        })),
      { onError: async (error) => ({ status: 503, body: `${error.code} ${error.cause.code}` }) },
    );
    const response = await app.send();
    expect(response).toMatchObject({
      status: 503,
      body: 'TRANSACTION_ABORTED 23505',
      headers: { 'x-before': 'kept' },
    });
    expect(response.headers['content-type']).not.toMatch(/json/);
    expect(Object.keys(response.headers).filter((it) => it in headers)).toEqual([]);
    expect(await db.stored()).toEqual([]);
  });

  test.each([
    ['a value', () => ({ headers: { 'set-cookie': 'a=secret' }, body: { secret: 1 } })],
    ['a stream', () => ({ body: Readable.from([Buffer.from('secret'), Buffer.from('secret')]) })],
    [
      'direct writes',
      (raw) =>
        void (raw.setHeader('set-cookie', 'a=secret').writeHead(200), raw.write('secret'), raw.end('secret')),
    ],
  ])('with no error handler, a failed commit behind %s is a 500', async (_, respond) => {
    const app = await serve(({ raw }) => failAtCommit().then(() => respond(raw)));
    const response = await app.send();
    expect(response.status).toBe(500);
    expect(JSON.stringify(response)).not.toContain('secret');
  });

  test('a swallowed statement error is not answered with a 2xx', async () => {
    const app = await serve(async () => {
      await db.insert(1);
      await failureOf(db.insert(1));
      return {};
    });
    expect([(await app.send()).status, await db.stored()]).toEqual([500, []]);
  });

  test.each([500, 200])('an error rolls back, though the error handler answers %i', async (status) => {
    const app = await serve(() => db.insert(1).then(fail), {
      onError: async (error) => ({ status, body: error.message }),
    });
    expect(await app.send()).toMatchObject({ status, body: 'boom' });
    expect(await db.stored()).toEqual([]);
  });

  test('a status of 400 or above rolls back, unless shouldCommit says otherwise', async () => {
    const handler = ({ path }) => db.insert(+path.slice(1)).then(() => ({ status: +path.slice(1) }));
    const usual = await serve(handler);
    for (const status of [302, 400, 503]) expect((await usual.send(`/${status}`)).status).toBe(status);
    const shouldCommit = (status, request) => status === 422 && pathOf(request) === '/422';
    const custom = await serve(handler, { options: { shouldCommit } });
    for (const status of [200, 422]) expect((await custom.send(`/${status}`)).status).toBe(status);
    expect(await db.stored()).toEqual([302, 422]);
  });

  test.each(['skip', 'shouldCommit'])('an async %s is an error, not a yes', async (rule) => {
    const app = await serve(() => db.insert(1).then(() => ({})), { options: { [rule]: async () => false } });
    expect([(await app.send()).status, await db.stored()]).toEqual([500, []]);
  });

  test('a client that hangs up cancels the statement, rolls back and frees the connection', async () => {
    const pool = db.newPool({ max: 1 });
    const [waiting, finished] = [gate(), gate()];
    const app = await serve(async () => {
      await db.insert(1, pool);
      const sleeping = pool.query('SELECT pg_sleep(60)');
      waiting.open();
      finished.open(await failureOf(sleeping));
      return {};
    });
    const request = app.open('/').end();
    await waiting.opened;
    request.destroy();
    expect((await finished.opened).message).toMatch(/hung up/);
    await db.insert(2, pool);
    expect(await db.stored()).toEqual([2]);
  });

  test.each([true, false])(
    'a body that arrives late keeps its scope (parser first: %s)',
    async (parseFirst) => {
      const app = await serve(
        ({ body }) => db.insert(+body).then(() => ({ status: body === '12' ? 200 : 400 })),
        { parseFirst },
      );
      await Promise.all(
        ['2', '3'].map(async (digit) => {
          const request = app.open('/');
          request.write('1');
          await sleep(20);
          await once(request.end(digit), 'response');
        }),
      );
      expect(await db.stored()).toEqual([12]);
    },
  );

  const pipeline = (port, ids) =>
    net.connect(port, '127.0.0.1', function () {
      const last = (id) => (id === ids.at(-1) ? 'Connection: close\r\n' : '');
      this.write(
        ids.map((id) => `POST / HTTP/1.1\r\nHost: a\r\n${last(id)}Content-Length: 1\r\n\r\n${id}`).join(''),
      );
    });

  test('pipelined requests on one socket each have their own scope', async () => {
    const all = barrier(4);
    const app = await serve(async ({ body }) => {
      await db.insert(+body);
      await all();
      return { status: body % 2 ? 200 : 409 };
    });
    const replies = await text(pipeline(app.port, [1, 2, 3, 4]));
    expect(replies.match(/(?<=HTTP\/1.1 )\d+/g)).toEqual(['200', '409', '200', '409']);
    expect(await db.stored()).toEqual([1, 3]);
  });

  test('hanging up aborts every pipelined request', async () => {
    const [all, outcomes] = [barrier(4), []];
    const app = await serve(async ({ body }) => {
      await db.insert(+body);
      outcomes.push(ended());
      await Promise.all([all(), ended()]);
      return {};
    });
    const socket = pipeline(app.port, [1, 2, 3]);
    await all();
    socket.destroy();
    expect(await Promise.all(outcomes)).toEqual(['Aborted', 'Aborted', 'Aborted']);
  });

  test('on a kept-alive socket, a skipped request has no transaction and the next has a new one', async () => {
    const app = await serve(async () => ({ body: { id: Transaction.current?.id } }), {
      options: { skip: (request) => pathOf(request) === '/health' },
    });
    const ids = [];
    for (const path of ['/a', '/health', '/b'])
      ids.push(JSON.parse((await app.send(path, { agent: undefined })).body).id);
    expect(ids).toEqual([expect.any(String), undefined, expect.not.stringMatching(ids[0])]);
    // None of them queried.
    expect(db.pool.totalCount).toBe(0);
  });

  test('a server started inside a scope does not put its requests there', async () => {
    const app = await TransactionScope.run(() => serve(() => db.insert(1).then(() => ({}))));
    expect([(await app.send()).status, await db.stored()]).toEqual([200, [1]]);
  });

  test('a stream commits before its first byte, is refused statements after it, and feels back-pressure', async () => {
    const chunks = 2000;
    let produced = 0;
    let late;
    const app = await serve(async () => {
      await db.insert(1);
      late = ended().then(() => failureOf(db.insert(2)));
      const body = new Readable({ read: () => body.push(produced++ < chunks ? Buffer.alloc(65536) : null) });
      return { body };
    });
    const [response] = await once(app.open('/').end(), 'response');
    expect(await db.stored()).toEqual([1]);
    for (let seen = -1; seen !== produced; await sleep(50)) seen = produced;
    expect(produced).toBeLessThan(chunks / 2);
    let size = 0;
    for await (const chunk of response) size += chunk.length;
    expect(size).toBe(chunks * 65536);
    expect(await late).toMatchObject({
      code: 'SCOPE_ENDED',
      message: expect.stringMatching(/response has begun.*POST \//),
    });
  });

  test('the scope options reach the database, and a timeout is a 500', async () => {
    const app = await serve(
      async ({ path }) => ({
        body: (await db.pool.query(path === '/slow' ? 'SELECT pg_sleep(60)' : 'SHOW transaction_isolation'))
          .rows,
      }),
      { options: { isolationLevel: 'Serializable', timeout: 700 } },
    );
    expect((await app.send()).body).toContain('serializable');
    expect((await app.send('/slow')).status).toBe(500);
  });

  test.each([{ retry: { attempts: 2 } }, { skip: '/health' }, { timeout: 0 }, null])(
    '%j is refused at set-up',
    (options) => {
      expect(() => middleware(options)).toThrow(/options|skip|timeout/);
    },
  );
});
