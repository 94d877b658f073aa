// What is particular to one framework.
import { AsyncResource } from 'node:async_hooks';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import cookie from '@fastify/cookie';
import compression from 'compression';
import express5 from 'express';
import express4 from 'express4';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { streamText } from 'hono/streaming';
import Koa from 'koa';
import multer from 'multer';
import { Transaction, TransactionScope } from 'transaction-scope';
import { transactionPerRequest } from 'transaction-scope/express';
import * as forFastify from 'transaction-scope/fastify';
import * as forHono from 'transaction-scope/hono';
import * as forKoa from 'transaction-scope/koa';
import { useDatabase } from '../../pg/test/fixture';
import { fail, failureOf, gate } from '../../test-support/src/promises';
import { useServers } from './client';

const db = useDatabase();
const listen = useServers();
const failAtCommit = () => db.pool.query('INSERT INTO deferred VALUES (1), (1)');
/** Calls back as a session store's shared socket does: with no context. */
const fromElsewhere = AsyncResource.bind((callback) => setImmediate(callback));

async function* lateWriter() {
  for (let i = 0; i < 40; i++) yield Buffer.alloc(100_000);
  await db.insert(1).catch(() => {});
}

describe.each([
  ['Express 4', express4],
  ['Express 5', express5],
])('%s', (_, express) => {
  const serve = (...handlers) =>
    listen(
      http.createServer(
        express()
          .set('env', 'test')
          .use(...handlers),
      ),
    );
  const write = (id, then) => (request, response, next) =>
    void db
      .insert(id)
      .then(() => then(response, next, request))
      .catch(next);
  const refuse = write(1, (response, _next, request) => response.status(400).send(request.body?.note));

  test('express.json and multer keep the scope', async () => {
    const app = await serve(transactionPerRequest(), express.json(), multer().any(), refuse);
    const form = new FormData();
    form.set('file', new Blob([Buffer.alloc(1e6)]));
    form.set('note', 'form');
    const upload = await fetch(`http://127.0.0.1:${app.port}`, { method: 'POST', body: form });
    const json = await app.send('/', {
      body: '{"note":"json"}',
      headers: { 'content-type': 'application/json' },
    });
    expect([await upload.text(), json.body, await db.stored()]).toEqual(['form', 'json', []]);
  });

  test('middleware that drops the context does not take later handlers out of the scope', async () => {
    const app = await serve(
      transactionPerRequest(),
      (_request, _response, next) => fromElsewhere(next),
      refuse,
    );
    expect([(await app.send()).status, await db.stored()]).toEqual([400, []]);
  });

  test('nor does it take app.param out', async () => {
    const router = express.Router().use((_request, _response, next) => fromElsewhere(next));
    router.param('id', refuse).post('/:id', () => {});
    expect([
      (await (await serve(transactionPerRequest(), router)).send('/1')).status,
      await db.stored(),
    ]).toEqual([400, []]);
  });

  test.each([
    ['end', (response) => response.end(5)],
    ['writeHead', (response) => response.writeHead(201, { location: undefined }).end()],
  ])('a bad argument to %s throws before the commit', async (_, respond) => {
    const app = await serve(transactionPerRequest(), write(1, respond));
    expect([(await app.send()).status, await db.stored()]).toEqual([500, []]);
  });

  test.each([10, 3000, 300_000])(
    'behind compression, a stream in chunks of %i bytes arrives whole',
    async (size) => {
      const stream = (response) =>
        Readable.from(['a', 'b', 'c'].map((it) => it.repeat(size))).pipe(response.type('text'));
      const app = await serve(compression(), transactionPerRequest(), write(1, stream));
      expect(await (await fetch(`http://127.0.0.1:${app.port}`)).text()).toHaveLength(3 * size);
    },
  );

  test('behind compression, a flushed first event arrives at once', async () => {
    const event = (response) => (response.type('text').write('first'), response.flush());
    const app = await serve(compression(), transactionPerRequest(), write(1, event));
    const reader = (await fetch(`http://127.0.0.1:${app.port}`)).body.getReader();
    expect(Buffer.from((await reader.read()).value).toString()).toBe('first');
    await reader.cancel();
  });

  test.each([
    ['is refused', (work) => work(), []],
    ['can go on under Suppress', (work) => TransactionScope.run(work, { option: 'Suppress' }), [1]],
  ])('a stream that queries after back-pressure %s', async (_, open, stored) => {
    const app = await serve(
      transactionPerRequest(),
      (_request, response) => void open(() => Readable.from(lateWriter()).pipe(response)),
    );
    await app.send();
    expect(await db.stored()).toEqual(stored);
  });

  test('a scope that middleware opens around next() is kept', async () => {
    const suppress = (_request, _response, next) => void TransactionScope.run(next, { option: 'Suppress' });
    await (await serve(transactionPerRequest(), suppress, refuse)).send();
    expect(await db.stored()).toEqual([1]);
  });

  test('an error handler of an inner router hears of a failed commit, and can write', async () => {
    const router = express.Router();
    router.post('/', (_request, response) => void failAtCommit().then(() => response.json({})));
    router.use((error, _request, response, _next) =>
      db.insert(9).then(() => response.status(409).send(error.code)),
    );
    const app = await serve(transactionPerRequest(), router);
    expect(await app.send()).toMatchObject({ status: 409, body: 'TRANSACTION_ABORTED' });
    expect(await db.stored()).toEqual([9]);
  });

  test('handlers that go on after an error are refused, and do not autocommit', async () => {
    const app = await serve(
      transactionPerRequest(),
      (_request, _response, next) => next(new Error('not logged in')),
      (_error, _request, _response, next) => next(),
      write(1, (response) => response.end()),
    );
    expect([(await app.send()).status, await db.stored()]).toEqual([500, []]);
  });

  test.each([
    ['throws', fail, /boom/],
    ['writes', () => db.insert(2), /response has begun/],
    ['writes, and swallows the refusal,', () => failureOf(db.insert(2)), /response has begun/],
    ['responds again', (response) => response.json({}), /Cannot set headers/],
  ])('a handler that %s straight after responding rolls back', async (_, after, message) => {
    const app = await serve(
      transactionPerRequest(),
      write(1, (response) => after(response.json({ ok: true }))),
    );
    expect(await app.send()).toMatchObject({ status: 500, body: expect.stringMatching(message) });
    expect(await db.stored()).toEqual([]);
  });

  test('an error during the commit leaves the committed response alone', async () => {
    const app = await serve(
      transactionPerRequest(),
      write(1, (response, next) => {
        Transaction.current.enlistVolatile({ prepare: () => (next(new Error('late')), sleep(20)) });
        response.json({ ok: true });
      }),
      (_error, _request, response, _next) => response.headersSent || response.status(500).end(),
    );
    expect([(await app.send()).body, await db.stored()]).toEqual(['{"ok":true}', [1]]);
  });

  test('work between writeHead and the first byte is in the transaction', async () => {
    const head = (_request, response, next) => (response.writeHead(202), next());
    const app = await serve(
      transactionPerRequest(),
      head,
      write(1, (response) => response.end()),
    );
    expect([(await app.send()).status, await db.stored()]).toEqual([202, [1]]);
  });

  test.each(['before', 'after'])('compression %s it works, and survives a failed commit', async (place) => {
    const stack = [transactionPerRequest(), compression({ threshold: 0 })];
    const app = await serve(place === 'before' ? stack.reverse() : stack, (request, response) => {
      void (request.path === '/bad' ? failAtCommit() : db.insert(1)).then(() => response.json('secret'));
    });
    const [good, bad] = await Promise.all(
      ['good', 'bad'].map((it) => fetch(`http://127.0.0.1:${app.port}/${it}`)),
    );
    expect([good.headers.get('content-encoding'), await good.json()]).toEqual(['gzip', 'secret']);
    expect([bad.status, await bad.text()]).toEqual([500, expect.stringContaining('TransactionAbortedError')]);
  });

  test.each([
    ['twice', () => [transactionPerRequest(), transactionPerRequest()], /already/],
    ['without parentheses', () => transactionPerRequest, /parentheses/],
  ])('using it %s is an error', async (_, stack, message) => {
    expect((await (await serve(stack())).send()).body).toMatch(message);
  });
});

describe('Fastify', () => {
  async function serve(handler, prepare = () => {}) {
    const app = Fastify();
    await app.register(forFastify.transactionPerRequest());
    await prepare(app);
    app.post('/', handler);
    await app.ready();
    return { ...(await listen(app.server)), inject: () => app.inject({ method: 'POST', url: '/' }) };
  }

  test('a plugin’s cookies are dropped when the commit fails', async () => {
    const app = await serve(
      (_, reply) => failAtCommit().then(() => reply.setCookie('session', 'secret').send({})),
      (app) => app.register(cookie),
    );
    const { status, headers } = await app.send();
    expect([status, headers['set-cookie']]).toEqual([500, undefined]);
  });

  test('an async handler that calls send() and returns nothing is answered once', async () => {
    const app = await serve(async (_, reply) => void (await db.insert(1), reply.send({ ok: true })));
    expect([(await app.send()).body, await db.stored()]).toEqual(['{"ok":true}', [1]]);
  });

  test.each([
    ['a reply', { error: 'no' }],
    ['an error', new Error('no')],
  ])('an async hook that sends %s keeps the handler from running', async (_, payload) => {
    const handler = jest.fn((_request, reply) => reply.code(201).send({}));
    const hook = async (_request, reply) => void (await db.insert(1), reply.code(403).send(payload));
    const app = await serve(handler, (app) => void app.addHook('preHandler', hook));
    expect([(await app.send()).status, await db.stored(), handler.mock.calls]).toEqual([403, [], []]);
  });

  test.each([
    ['a stream that fails at once', (reply) => reply.send(fs.createReadStream('missing'))],
    ['a statement after send()', (reply) => (reply.send({}), db.insert(2))],
  ])('%s rolls back', async (_, respond) => {
    const app = await serve(async (_request, reply) => (await db.insert(1), respond(reply)));
    expect([(await app.send()).status, await db.stored()]).toEqual([500, []]);
  });

  test('a WebSocket request has no transaction', async () => {
    const seen = gate();
    const route = (app) =>
      void app.server.on('upgrade', (request) => app.routing(request, new http.ServerResponse(request)));
    const app = await serve(
      (request) => (seen.open(Transaction.current), request.raw.socket.destroy(), ''),
      route,
    );
    app.open('/', { headers: { connection: 'upgrade', upgrade: 'websocket' } }).end();
    expect(await seen.opened).toBeUndefined();
  });

  test('a hook that drops the context does not take the handler out of the scope, under inject too', async () => {
    const app = await serve(
      (_, reply) => db.insert(1).then(() => reply.code(400).send()),
      (app) => void app.addHook('preHandler', (_request, _reply, done) => fromElsewhere(done)),
    );
    expect([(await app.send()).status, (await app.inject()).statusCode, await db.stored()]).toEqual([
      400,
      400,
      [],
    ]);
  });
});

describe('Koa', () => {
  function serve(respond) {
    const app = Object.assign(new Koa(), { silent: true }).use(forKoa.transactionPerRequest());
    return listen(http.createServer(app.use(respond).callback()));
  }

  test('a status given to writeHead is the one that counts', async () => {
    const app = await serve(
      async (ctx) => (await db.insert(1), ctx.res.writeHead(200), (ctx.body = Readable.from(['ok']))),
    );
    expect([(await app.send()).body, await db.stored()]).toEqual(['ok', [1]]);
  });

  test('a stream that fails during the commit is no uncaught exception', async () => {
    const app = await serve(async (ctx) => (await db.insert(1), (ctx.body = fs.createReadStream('missing'))));
    await once(app.open('/').end(), 'response').catch(() => {});
    expect(await db.stored()).toEqual([1]);
  });

  test('a stream that queries is refused', async () => {
    await (await serve((ctx) => (ctx.body = Readable.from(lateWriter())))).send();
    expect(await db.stored()).toEqual([]);
  });
});

test('Hono’s streaming helpers cannot commit half of their work', async () => {
  const app = new Hono()
    .use(forHono.transactionPerRequest())
    .onError((error, c) => c.text(error.message, 500));
  const work = (stream) =>
    db
      .insert(1)
      .then(() => db.insert(2))
      .then(
        () => stream.write('ok'),
        () => {},
      );
  app.get('/inside', (c) => streamText(c, work));
  app.get('/apart', (c) =>
    streamText(c, (stream) => TransactionScope.run(() => work(stream), { option: 'RequiresNew' })),
  );
  expect([await (await app.request('/inside')).text(), await db.stored()]).toEqual([
    expect.stringMatching(/response has begun/),
    [],
  ]);
  await (await app.request('/apart')).text();
  expect(await db.stored()).toEqual([1, 2]);
});

test('a statement in Hono’s onError is refused, not quietly rolled back', async () => {
  const app = new Hono().use(forHono.transactionPerRequest()).get('/', fail);
  app.onError(async (_error, c) => c.text((await failureOf(db.insert(1))).code));
  expect(await (await app.request('/')).text()).toBe('TRANSACTION_ABORTED');
});

test('Hono without Node’s server commits, and aborts on the request’s signal', async () => {
  const waiting = gate();
  const app = new Hono()
    .use(forHono.transactionPerRequest())
    .onError((error, c) => c.text(error.message, 500));
  app.get('/:id', async (c) => {
    await db.insert(+c.req.param('id'));
    if (c.req.param('id') === '2') await Promise.all([db.pool.query('SELECT pg_sleep(60)'), waiting.open()]);
    return c.text('done');
  });
  const controller = new AbortController();
  const responses = [app.request('/1'), app.request('/2', { signal: controller.signal })];
  await waiting.opened;
  controller.abort();
  const texts = await Promise.all(responses.map(async (it) => (await it).text()));
  expect([texts, await db.stored()]).toEqual([['done', expect.stringMatching(/hung up/)], [1]]);
});
