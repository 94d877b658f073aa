// Handlers that write to Node's response themselves, and wait for it.
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { Transaction, TransactionScope } from 'transaction-scope';
import { useDatabase } from '../../pg/test/fixture';
import { fail, failureOf, gate } from '../../test-support/src/promises';
import { useHttp2Servers, useServers } from './client';
import { frameworks } from './frameworks';

const db = useDatabase();
const listeners = { 1: useServers(), 2: useHttp2Servers() };
const failAtCommit = () => db.pool.query('INSERT INTO deferred VALUES (1), (1)');
const CHUNK = 'secret'.repeat(20_000);

const writers = {
  'the callback of end': (out) => new Promise((resolve) => out.end('secret', resolve)),
  'the callbacks of write': async (out) => {
    for (let i = 0; i < 3; i++) await new Promise((resolve) => out.write('secret', resolve));
    out.end();
  },
  'a pipeline from an iterable': (out) => pipeline([CHUNK, CHUNK, CHUNK], out).catch(() => {}),
  drain: async (out) => {
    for (let i = 0; i < 3; i++) if (!out.write(CHUNK)) await once(out, 'drain');
    out.end();
  },
};

describe.each([
  ...Object.keys(frameworks).map((name) => [name, 1, 'response']),
  ...['Fastify', 'Koa', 'Hono'].flatMap((name) => [
    [name, 2, 'response'],
    [name, 2, 'stream'],
  ]),
])('%s over HTTP/%i, writing to the %s', (name, version, outlet) => {
  const serve = async (write, options) =>
    listeners[version](
      await frameworks[name].create({
        h2: version === 2,
        options,
        handler: async ({ raw }) => void (await write(outlet === 'stream' ? raw.stream : raw, raw)),
      }),
    );

  describe.each(Object.entries(writers))('a handler that awaits %s', (_, write) => {
    test('goes on after a commit', async () => {
      const done = gate();
      const app = await serve((out) => db.insert(1).then(() => write(out).then(done.open)));
      expect(await app.send()).toMatchObject({ status: 200, body: expect.stringMatching(/^(secret)+$/) });
      await done.opened;
      expect(await db.stored()).toEqual([1]);
    });

    test('goes on after a failed commit, of which the client hears', async () => {
      const done = gate();
      const app = await serve((out) => failAtCommit().then(() => write(out).then(done.open)));
      expect(await app.send()).toMatchObject({ status: 500, body: expect.not.stringContaining('secret') });
      await done.opened;
    });

    test.each([
      ['before', []],
      ['during', [1]],
    ])('goes on when the client hangs up %s the commit', async (when, stored) => {
      const [done, over] = [gate(), gate()];
      const app = await serve(async (out, raw) => {
        Transaction.current.onCompleted(over.open);
        const hangUp = async () => void (request.destroy(), await once(raw, 'close'));
        await db.insert(1);
        if (when === 'before') await hangUp();
        else Transaction.current.enlistVolatile({ prepare: hangUp });
        await write(out).then(done.open);
      });
      const request = app.open('/').end();
      await Promise.all([done.opened, over.opened]);
      expect(await db.stored()).toEqual(stored);
    });
  });

  test('a callback is given the error of the commit', async () => {
    const told = gate();
    await (await serve((out) => failAtCommit().then(() => out.end('secret', told.open)))).send();
    expect(await told.opened).toMatchObject({ code: 'TRANSACTION_ABORTED' });
  });

  test('a handler that throws straight after a write is not answered with its 200', async () => {
    const app = await serve((out) => db.insert(1).then(() => (out.write('secret'), fail())));
    expect([(await app.send()).status, await db.stored()]).toEqual([500, []]);
  });

  test('a statement in the callback of a held write is refused', async () => {
    const refused = gate();
    const app = await serve((out) =>
      out.write('a', () => (refused.open(failureOf(db.insert(1))), out.end())),
    );
    await app.send();
    expect([(await refused.opened).code, await db.stored()]).toEqual(['SCOPE_ENDED', []]);
  });

  test('a stream that is piped after the handler has returned votes with its status', async () => {
    const app = await serve(async (out, raw) => {
      await db.insert(1);
      const begin = () => (out === raw ? (raw.statusCode = 409) : out.respond({ ':status': 409 }));
      setTimeout(() => (begin(), Readable.from(['a', 'b']).pipe(out)), 10);
    });
    expect([await app.send(), await db.stored()]).toMatchObject([{ status: 409, body: 'ab' }, []]);
  });

  test('a stream that is piped to a client who has gone is destroyed', async () => {
    const source = new Readable({ read: () => source.push(CHUNK) });
    const app = await serve(async (out, raw) => {
      request.destroy();
      await once(raw, 'close');
      source.pipe(out);
    });
    const request = app.open('/').end();
    await once(source, 'close');
  });

  test('a writer under Suppress stays out of the error’s response', async () => {
    const done = gate();
    const app = await serve(async (out) => {
      await failAtCommit();
      await TransactionScope.run(() => writers.drain(out), { option: 'Suppress' }).then(done.open);
    });
    expect(await app.send()).toMatchObject({ status: 500, body: expect.not.stringContaining('secret') });
    await done.opened;
  });

  test('a request that has made no statement outlasts the timeout', async () => {
    const idle = async (out) => {
      (await db.pool.connect()).release();
      await sleep(40);
      out.end('late');
    };
    const app = await serve(idle, { timeout: 1 });
    expect(await app.send()).toMatchObject({ status: 200, body: 'late' });
  });
});
