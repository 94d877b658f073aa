// Middleware that wraps Node's response, on either side of ours.
import { once } from 'node:events';
import http from 'node:http';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import compression from 'compression';
import express5 from 'express';
import express4 from 'express4';
import { transactionPerRequest } from 'transaction-scope/express';
import { useDatabase } from '../../pg/test/fixture';
import { gate } from '../../test-support/src/promises';
import { useServers } from './client';

const db = useDatabase();
const listen = useServers();
const insert = () => db.insert(1);
const failAtCommit = () => db.pool.query('INSERT INTO deferred VALUES (1), (1)');

/** Calls `listener` just before the head is written, as on-headers does. */
const beforeHead = (listener) => (_request, response, next) => {
  const { writeHead } = response;
  response.writeHead = (status) => writeHead.call(response, listener(response) ?? status);
  next();
};

/** Writes the head and the body, and ends once its store has saved, as express-session does. */
function session(_request, response, next) {
  const { write, end } = response;
  response.end = (chunk) => {
    if (!response._header) response._implicitHeader();
    write.call(response, chunk);
    setImmediate(() => end.call(response));
    return response;
  };
  next();
}

describe.each([
  ['Express 4', express4],
  ['Express 5', express5],
])('%s', (_, express) => {
  async function request(stack, work, respond, serverOptions = {}) {
    const handler = (_request, response, next) =>
      void work()
        .then(() => respond(response.type('text')))
        .catch(next);
    const app = express().set('env', 'test').use(stack, handler);
    const { port } = await listen(http.createServer(serverOptions, app));
    const response = await fetch(`http://127.0.0.1:${port}`);
    return {
      status: response.status,
      headers: Object.fromEntries(response.headers),
      body: await response.text(),
    };
  }

  describe.each(['before', 'after'])('with a wrapper %s it', (place) => {
    const around = (it) =>
      place === 'before' ? [it, transactionPerRequest()] : [transactionPerRequest(), it];

    test('a compressed body that follows flushHeaders decodes', async () => {
      const respond = (response) => (
        response.flushHeaders(),
        response.write('a'),
        response.flush(),
        response.end('b')
      );
      expect(await request(around(compression()), insert, respond)).toMatchObject({
        headers: { 'content-encoding': 'gzip' },
        body: 'ab',
      });
    });

    test.each([
      ['succeeds', insert, 200, 2000],
      ['succeeds', insert, 200, 100_000],
      ['fails', failAtCommit, 500, 2000],
      ['fails', failAtCommit, 500, 100_000],
    ])('a compressed writer gets its drain when the commit %s (%#)', async (_, work, status, size) => {
      const done = gate();
      async function respond(response) {
        for (let i = 0; i < 3; i++) if (!response.write('a'.repeat(size))) await once(response, 'drain');
        done.open(response.end());
      }
      expect((await request(around(compression()), work, respond, { highWaterMark: 1024 })).status).toBe(
        status,
      );
      await done.opened;
    });

    test('a compressed pipeline from an iterable ends when the commit fails', async () => {
      const done = gate();
      const respond = (response) =>
        pipeline(Array(5).fill('a'.repeat(100_000)), response).then(done.open, done.open);
      expect((await request(around(compression()), failAtCommit, respond)).status).toBe(500);
      await done.opened;
    });

    test('a compressed stream that queries after back-pressure is refused', async () => {
      async function* body() {
        for (let i = 0; i < 40; i++) yield Buffer.alloc(100_000);
        yield await db.insert(2).catch((error) => error.code);
      }
      const response = await request(around(compression()), insert, (it) => Readable.from(body()).pipe(it));
      expect([response.body.slice(-11), await db.stored()]).toEqual(['SCOPE_ENDED', [1]]);
    });

    test('a listener for the head is called once, and the length is still counted', async () => {
      const listener = jest.fn((response) => void response.setHeader('x-seen', 'yes'));
      const { headers } = await request(around(beforeHead(listener)), insert, (it) => it.end('ok'));
      expect(headers).toMatchObject({ 'x-seen': 'yes', 'content-length': '2' });
      expect(listener).toHaveBeenCalledTimes(1);
    });

    test('one that delays the end sends the body after a commit, and only then', async () => {
      const respond = (response) => response.send('secret');
      expect([(await request(around(session), insert, respond)).body, await db.stored()]).toEqual([
        'secret',
        [1],
      ]);
      expect(await request(around(session), failAtCommit, respond)).toMatchObject({
        status: 500,
        body: expect.stringContaining('TransactionAbortedError'),
      });
    });
  });

  test.each([
    ['a proxy', (response) => new Proxy(response, {})],
    ['an heir', (response) => Object.create(response)],
  ])('%s of the response sees that it has been sent, before the commit and after', async (_, viewOf) => {
    const seen = [];
    const finished = gate();
    const respond = (response) => {
      const view = viewOf(response);
      const look = () => seen.push(view.headersSent, view.writableEnded);
      look();
      response.on('finish', () => (look(), finished.open())).end('made');
      look();
    };
    expect(await request([transactionPerRequest()], insert, respond)).toMatchObject({ status: 200 });
    await finished.opened;
    expect(seen).toEqual([false, false, true, true, true, true]);
  });

  test('a method that earlier middleware has made read-only is held too', async () => {
    const fix = (_request, response, next) => {
      Object.defineProperty(response, 'end', { configurable: true, value: response.end });
      next();
    };
    const send = (work) => request([fix, transactionPerRequest()], work, (it) => it.end('made'));
    expect([(await send(failAtCommit)).status, (await send(insert)).body]).toEqual([500, 'made']);
  });

  test('a mounted application’s own methods do not follow the response out of it', async () => {
    const inner = express().use((_request, response) => failAtCommit().then(() => response.end()));
    inner.response.setHeader = function (name, value) {
      return http.ServerResponse.prototype.setHeader.call(this, name, name === 'by' ? 'inner' : value);
    };
    const onError = (_error, _request, response, _next) => response.setHeader('by', 'outer').end();
    const outer = express().use(transactionPerRequest(), inner, onError);
    expect((await (await listen(http.createServer(outer))).send()).headers.by).toBe('outer');
  });

  function sendWithTrailer(response) {
    try {
      response.set('trailer', 'sum').send('made');
    } catch (error) {
      // Express would try it again with the error's response.
      response.removeHeader('trailer');
      throw error;
    }
  }
  const strict = (response, length) =>
    Object.assign(response, { strictContentLength: true }).set('content-length', length);
  test.each([
    ['an unknown encoding', (it) => it.end('made', 'utf-9'), 500, []],
    ['a trailer with no chunks to follow', sendWithTrailer, 500, []],
    ['a trailer that follows chunks', (it) => it.set('trailer', 'sum').end('made'), 200, [1]],
    ['a strict length with no body', (it) => strict(it, '9').status(204).end(), 204, [1]],
    ['a strict length that is wrong', (it) => strict(it, '9').end('made'), 500, []],
    ['a strict length that is right', (it) => (strict(it, '4').write('ma'), it.end('de')), 200, [1]],
    [
      'a second end, whose argument Node ignores',
      (it) =>
        it
          .on('error', () => {})
          .end('made')
          .end({}),
      200,
      [1],
    ],
  ])('%s is judged before the commit', async (_, respond, status, stored) => {
    expect([(await request([transactionPerRequest()], insert, respond)).status, await db.stored()]).toEqual([
      status,
      stored,
    ]);
  });

  test('a status that later middleware sets with the head is the one that votes', async () => {
    const { status } = await request([transactionPerRequest(), beforeHead(() => 409)], insert, (it) =>
      it.end(),
    );
    expect([status, await db.stored()]).toEqual([409, []]);
  });

  test.each([
    ['writeHeader', (response) => (response.writeHeader ?? response.writeHead).call(response, 201).end('ok')],
    ['a corked response', (response) => (response.status(201).cork(), response.write('ok'), response.end())],
    ['sendFile', (response) => response.status(201).sendFile(__filename)],
  ])('%s waits for the commit', async (_, respond) => {
    const stack = [transactionPerRequest()];
    expect([(await request(stack, insert, respond)).status, await db.stored()]).toEqual([201, [1]]);
    expect((await request(stack, failAtCommit, respond)).status).toBe(500);
  });
});
