import { once } from 'node:events';
import fs from 'node:fs';
import { text } from 'node:stream/consumers';
import { Transaction } from 'transaction-scope';
import { useDatabase } from '../../pg/test/fixture';
import { fail, gate } from '../../test-support/src/promises';
import { useHttp2Servers } from './client';
import { frameworks } from './frameworks';

const db = useDatabase();
const listen = useHttp2Servers();
const failAtCommit = () => db.pool.query('INSERT INTO deferred VALUES (1), (1)');
const FILE = fs.readFileSync(__filename, 'utf8');
const HEAD = { ':status': 201, 'x-secret': '1' };

function respondWithFD(stream, options) {
  const fd = fs.openSync(__filename);
  stream.once('close', () => fs.closeSync(fd)).respondWithFD(fd, HEAD, options);
}

describe.each(['Fastify', 'Koa', 'Hono'])('%s over HTTP/2', (name) => {
  const serve = async (work, respond) => {
    const handler = async ({ raw }) => void (await work(), await respond(raw.stream, raw));
    return listen(await frameworks[name].create({ handler, h2: true }));
  };
  const insert = () => db.insert(1);

  describe.each([
    ['respond', (stream) => (stream.respond(HEAD), stream.end('ok')), 'ok'],
    ['respond with no body', (stream) => stream.respond(HEAD, { endStream: true }), ''],
    ['respond and close', (stream) => (stream.respond(HEAD), stream.end('ok'), stream.close()), 'ok'],
    ['respond and the response’s end', (stream, raw) => (stream.respond(HEAD), raw.end('ok')), 'ok'],
    ['writeHead', (_, raw) => raw.writeHead(201, { 'x-secret': '1' }).end('ok'), 'ok'],
    ['respondWithFile', (stream) => stream.respondWithFile(__filename, HEAD), FILE],
    ['respondWithFD', (stream) => respondWithFD(stream), FILE],
    [
      'respondWithFD and statCheck',
      (stream) => respondWithFD(stream, { statCheck: (_, __, span) => void (span.length = 6) }),
      'import',
    ],
  ])('%s', (_, respond, body) => {
    test('answers after the commit', async () => {
      const app = await serve(insert, respond);
      expect(await app.send()).toMatchObject({ status: 201, headers: { 'x-secret': '1' }, body });
      expect(await db.stored()).toEqual([1]);
    });

    test('gives way to a 500 when the commit fails', async () => {
      const { status, headers } = await (await serve(failAtCommit, respond)).send();
      expect([status, headers['x-secret']]).toEqual([500, undefined]);
    });
  });

  const refuse = (stream) => stream.respond({ ':status': 404 }, { endStream: true });
  test.each([
    ['respond', refuse],
    ['onError', (stream) => stream.respondWithFile('missing', {}, { onError: () => refuse(stream) })],
    [
      'statCheck',
      (stream) => stream.respondWithFile(__filename, {}, { statCheck: () => (refuse(stream), false) }),
    ],
  ])('a 404 from %s rolls back', async (_, respond) => {
    expect([(await (await serve(insert, respond)).send()).status, await db.stored()]).toEqual([404, []]);
  });

  test.each([
    ['a bad status', (stream) => stream.respond({ ':status': 99 })],
    ['a forbidden header', (stream) => stream.respond({ connection: 'close' })],
    ['two content types', (_, raw) => raw.writeHead(200, { 'content-type': ['a/b', 'c/d'] }).end()],
    ['a second head', (stream) => (stream.respond(), stream.respond())],
    ['a file with no room for it', (stream) => stream.respondWithFile(__filename, { ':status': 204 })],
    ['an error after respond', (stream) => (stream.respond(), fail())],
    ['an error after respondWithFile', (stream) => (stream.respondWithFile(__filename), fail())],
  ])('%s is a 500 and rolls back', async (_, respond) => {
    expect([(await (await serve(insert, respond)).send()).status, await db.stored()]).toEqual([500, []]);
  });

  test('trailers follow a commit, and not an error', async () => {
    const respond = (_, raw) => (raw.addTrailers({ 'x-sum': '7' }), raw.end('ok'));
    expect((await (await serve(insert, respond)).send()).trailers['x-sum']).toBe('7');
    expect((await (await serve(failAtCommit, respond)).send()).trailers?.['x-sum']).toBeUndefined();
  });

  test('early hints go out at once, and leave the transaction open', async () => {
    const hinted = gate();
    const app = await serve(insert, async (stream, raw) => {
      raw.writeEarlyHints({ link: '</a.css>; rel=preload' });
      await hinted.opened;
      await db.insert(2);
      stream.end('ok');
    });
    await once(app.open('/').on('headers', hinted.open).end(), 'response');
    expect(await db.stored()).toEqual([1, 2]);
  });

  test('a stream that the client resets is not taken for a response', async () => {
    const [started, outcome] = [gate(), gate()];
    const app = await serve(insert, () => started.open(Transaction.current.onCompleted(outcome.open)));
    const request = app.open('/').end();
    await started.opened;
    request.close();
    expect([await outcome.opened, await db.stored()]).toEqual(['Aborted', []]);
  });

  const push = (raw) =>
    new Promise((resolve) => raw.createPushResponse({ ':path': '/a' }, (_, it) => resolve(it.end('pushed'))));
  const pushedTo = ({ session }) =>
    new Promise((resolve) => session.once('stream', (it) => resolve(text(it).catch(() => ''))));

  test.each([
    ['arrives after a commit', insert, 'pushed', [1, 2]],
    ['is cancelled when the commit fails', failAtCommit, '', []],
  ])('a pushed response %s', async (_, work, body, stored) => {
    const app = await serve(work, async (_, raw) => (await push(raw), await db.insert(2), raw.end()));
    const [pushed] = await Promise.all([pushedTo(app), app.send()]);
    expect([pushed, await db.stored()]).toEqual([body, stored]);
  });

  test('a response that is pushed before any statement does not wait', async () => {
    const app = await serve(
      () => {},
      async (_, raw) => (await push(raw), raw.end(await pushed)),
    );
    const pushed = pushedTo(app);
    expect((await app.send()).body).toBe('pushed');
  });
});
