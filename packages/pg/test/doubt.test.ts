// A COMMIT that gets no answer, or one that cannot be trusted.
import { execFileSync } from 'node:child_process';
import pg from 'pg';
import { Transaction, TransactionInDoubtError, TransactionScope } from 'transaction-scope';
import { enlist } from 'transaction-scope/pg';
import { startPostgresServer } from '../../test-support/src/postgres-server';
import { failureOf } from '../../test-support/src/promises';
import { COMMIT, startProxy } from '../../test-support/src/tcp-proxy';
import { useDatabase } from './fixture';
import { orms } from './orms';

const db = useDatabase();
const { run } = TransactionScope;
const outcomeOf = (running) =>
  running.then(
    () => 'committed',
    (error) => error.code,
  );
const TRUTH = [
  ['before', 'TRANSACTION_ABORTED', []],
  ['after', 'committed', [1]],
];

/** Has a write follow `reads` until the pool expects one. */
async function train(pool, reads) {
  await db.observer.query(`CREATE OR REPLACE FUNCTION maybe_write(writes boolean) RETURNS void
    AS 'INSERT INTO items SELECT 1 WHERE writes' LANGUAGE sql`);
  for (let i = 0; i < 64; i++) await run(() => reads().then(() => db.insert(100 + i, pool)));
  await db.observer.query('DELETE FROM items');
}

describe.each([{}, { pipeline: true }])('on a pool with %j that expects a write after a read', (config) => {
  let proxy, pool;
  const read = () => pool.query('TABLE items');
  beforeEach(async () => {
    proxy = await startProxy(db.url);
    pool = db.newPool({ connectionString: proxy.url, max: 1, ...config }).on('error', () => {});
    await train(pool, read);
  });
  afterEach(() => proxy[Symbol.asyncDispose]());

  async function costOf(work) {
    const cost = { trips: -proxy.roundTrips, questions: 0 };
    proxy.rewrite = (chunk) => ((cost.questions += chunk.includes('xact_id_if_assigned')), chunk);
    await run(work);
    return { ...cost, trips: cost.trips + proxy.roundTrips };
  }

  test('the id is asked for once, and a wrong guess costs one round trip, once', async () => {
    expect(await costOf(() => read().then(() => db.insert(1, pool)))).toEqual({ trips: 3, questions: 1 });
    expect(await costOf(read)).toEqual({ trips: 3, questions: 1 });
    expect(await costOf(read)).toEqual({ trips: 2, questions: 1 });
    expect(await costOf(() => read().then(() => db.insert(2, pool)))).toEqual({ trips: 3, questions: 2 });
    expect(await db.stored()).toEqual([1, 2]);
  });

  test('a signal during that question keeps the COMMIT from being sent', async () => {
    await train(pool, () => pool.query('SELECT maybe_write($1)', [false]));
    const controller = new AbortController();
    proxy.trap = {
      match: /xact_id_if_assigned/,
      when: 'after',
      spring: async () => (controller.abort(), 'resume'),
    };
    const running = run(() => pool.query('SELECT maybe_write($1)', [true]), { signal: controller.signal });
    expect([await outcomeOf(running), await db.stored()]).toEqual(['TRANSACTION_ABORTED', []]);
  });

  test.each(['before', 'after'])('a cut %s that question aborts, and leaves the pool whole', async (when) => {
    proxy.trap = { match: /xact_id_if_assigned/, when };
    expect(await outcomeOf(run(read))).toBe('TRANSACTION_ABORTED');
    await run(() => db.insert(1, pool));
    expect(await db.stored()).toEqual([1]);
  });
});

describe('with the connection cut at COMMIT', () => {
  let proxy, pool;
  beforeEach(async () => {
    proxy = await startProxy(db.url);
    pool = db.newPool({ connectionString: proxy.url }).on('error', () => {});
  });
  afterEach(() => proxy[Symbol.asyncDispose]());

  describe.each(TRUTH)('%s it reaches the server', (when, outcome, stored) => {
    const cut = (work, options) => {
      const spring = jest.fn();
      proxy.trap = { match: COMMIT, when, spring };
      return outcomeOf(run(work, options)).finally(() => expect(spring).toHaveBeenCalled());
    };

    test.each([
      ['with values', {}, (through) => db.insert(1, through)],
      ['as text', {}, (through) => through.query('INSERT INTO items VALUES (1)')],
      [
        'that names a copy',
        {},
        (through) => through.query("INSERT INTO items VALUES (sign(length('a copy')))"),
      ],
      ['after reads', {}, (through) => through.query('SELECT 1').then(() => db.insert(1, through))],
      [
        'in a pipeline',
        { pipeline: true },
        (through) => Promise.all([through.query('SELECT $1::int', [1]), db.insert(1, through)]),
      ],
    ])(
      'a write %s is reported truthfully, with its callbacks, on a new pool and a used one',
      async (_, config, write) => {
        const own = db.newPool({ connectionString: proxy.url, ...config }).on('error', () => {});
        for (const _round of [1, 2]) {
          await db.observer.query('DELETE FROM items');
          let status;
          const work = () => (Transaction.current.onCompleted((it) => (status = it)), write(own));
          expect([await cut(work), await db.stored()]).toEqual([outcome, stored]);
          expect(status).toBe(stored.length ? 'Committed' : 'Aborted');
        }
      },
    );

    test.each(['Knex', 'Sequelize', 'Prisma'])('so is a write through %s', async (name) => {
      const orm = orms[name]({ url: proxy.url });
      expect([await cut(() => orm.insert(orm.root, 1)), await db.stored()]).toEqual([outcome, stored]);
      await orm.close();
    });

    test.each([{}, { readOnly: true }])(
      'a transaction with %j that only read is not in doubt',
      async (options) => {
        expect(await cut(() => pool.query('TABLE items'), options)).toBe('committed');
      },
    );

    describe('after a query that has always been followed by a write', () => {
      const look = (writes) => pool.query('SELECT maybe_write($1)', [writes]);
      const read = () => pool.query('TABLE items');
      beforeEach(() => train(pool, () => look(false).then(read)));

      test('and now writes, and is the last, that write is reported truthfully', async () => {
        expect([await cut(() => look(true)), await db.stored()]).toEqual([outcome, stored]);
      });

      test('also if the statement after it fails in a Nested scope', async () => {
        const fail = () => run(() => pool.query('SELECT 1 / $1', [0]), { option: 'Nested' }).catch(() => {});
        expect([await cut(() => look(true).then(fail)), await db.stored()]).toEqual([outcome, stored]);
      });

      test('a write is reported truthfully', async () => {
        const work = () => read().then(() => db.insert(1, pool));
        expect([await cut(work), await db.stored()]).toEqual([outcome, stored]);
      });

      test('a transaction that only read is not in doubt', async () => {
        expect(await cut(read)).toBe('committed');
      });
    });

    test.each([
      'NOTIFY news',
      "DO 'BEGIN NOTIFY news; END'",
      'DECLARE held CURSOR WITH HOLD FOR TABLE items',
    ])('%s, which takes no id before the commit, is', async (text) => {
      expect(await cut(() => pool.query(text))).toBe('TRANSACTION_IN_DOUBT');
    });
  });

  test('a backend that has not noticed is ended, so that the answer is final', async () => {
    let socket;
    pool.on('connect', (client) => (socket = client.connection.stream));
    proxy.trap = { match: COMMIT, when: 'before', spring: () => (socket.destroy(), new Promise(() => {})) };
    proxy.keepsServerOpen = true;
    expect([await outcomeOf(run(() => db.insert(1, pool))), await db.stored()]).toEqual([
      'TRANSACTION_ABORTED',
      [],
    ]);
  });

  test('what stays in doubt carries its id, and can be asked about later', async () => {
    proxy.trap = { match: COMMIT, when: 'after', spring: async () => void (proxy.target = undefined) };
    const error = await failureOf(run(() => db.insert(1, pool)));
    const { rows } = await db.observer.query('SELECT xmin::text FROM items');
    expect(error).toMatchObject({ code: 'TRANSACTION_IN_DOUBT', serverTransactionId: rows[0].xmin });
    proxy.target = db.url;
    expect(await error.checkOutcome()).toBe('Committed');
    expect(await new TransactionInDoubtError('unknown').checkOutcome()).toBe('InDoubt');
  });

  test('a server that cannot give the id has transactions all the same', async () => {
    const name = 'pg_current_xact_id_if_assigned';
    proxy.rewrite = (chunk) =>
      Buffer.from(chunk.toString('latin1').replace(name, 'x'.repeat(name.length)), 'latin1');
    for (const id of [1, 3]) await run(() => db.insert(id, pool).then(() => db.insert(id + 1, pool)));
    expect(await db.stored()).toEqual([1, 2, 3, 4]);
  });
});

test('learning the id does not take the snapshot early', async () => {
  const work = async () => {
    await db.pool.query("/* first */ SET LOCAL app.note = 'a;b'");
    await db.pool.query('LOCK deferred');
    await db.insert(1, db.observer);
    return (await db.pool.query('TABLE items')).rowCount;
  };
  expect(await run(work, { isolationLevel: 'RepeatableRead' })).toBe(1);
});

test('a role that may not identify the server can still write', async () => {
  await db.observer.query('REVOKE EXECUTE ON FUNCTION pg_control_system FROM PUBLIC');
  const asRole = () => db.pool.query('SET LOCAL ROLE pg_write_all_data').then(() => db.insert(2));
  await run(() => db.insert(1).then(() => run(asRole, { option: 'RequiresNew' })));
  await db.observer.query('GRANT EXECUTE ON FUNCTION pg_control_system TO PUBLIC');
  expect(await db.stored()).toEqual([1, 2]);
});

test.each([
  ['for idling', () => 'SELECT pg_sleep(0.3)', '25P03'],
  ['on request', (backend) => `SELECT pg_terminate_backend(${backend}, 5000)`, '57P01'],
])('a transaction that the server has ended %s is not in doubt', async (_, end, code) => {
  const pool = enlist(db.newPool(), { resolveDoubt: false });
  const ending = run(async () => {
    const backend = await db.backend(pool);
    await pool.query(
      `INSERT INTO items VALUES (1); ${code === '25P03' ? 'SET LOCAL idle_in_transaction_session_timeout = 100' : ''}`,
    );
    // From another process, so that this one sends COMMIT before it has heard.
    const program = `new (require('pg').Client)('${db.url}').connect().then((it) => it.query('${end(backend)}').then(() => it.end()))`;
    execFileSync(process.execPath, ['-e', program]);
  });
  await expect(ending).rejects.toMatchObject({ code: 'TRANSACTION_ABORTED', cause: { code } });
});

describe('with a standby', () => {
  let primary, standby, link, front, pool, admin;
  const rowsOn = async (server, text = 'TABLE items') => {
    const client = new pg.Client(server.url);
    await client.connect();
    return (await client.query(text).finally(() => client.end())).rows;
  };
  async function failOver() {
    await primary.crash();
    await rowsOn(standby, 'SELECT pg_promote()');
    await rowsOn(standby, 'CREATE TABLE other (n int)');
    front.target = standby.url;
  }
  const stopReplication = () => ((link.target = undefined), link.cutAll());
  async function requireStandby() {
    await admin.query("ALTER SYSTEM SET synchronous_standby_names = 'standby'");
    await admin.query('SELECT pg_reload_conf()');
    while (!(await admin.query("SELECT FROM pg_stat_replication WHERE sync_state = 'sync'")).rowCount);
    // The checkpointer, which hears of the change for all, may not have yet.
    await admin.query('CHECKPOINT');
  }
  const untilWaiting = async () => {
    while (!(await admin.query("SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'")).rowCount);
  };

  beforeEach(async () => {
    primary = await startPostgresServer();
    await rowsOn(primary, 'CREATE TABLE items (id int); CREATE ROLE app LOGIN; GRANT ALL ON items TO app');
    [link, front] = [await startProxy(primary.url), await startProxy(primary.url)];
    standby = await primary.startStandby(link.url);
    admin = new pg.Client(primary.url).on('error', () => {});
    await admin.connect();
    pool = db.newPool({ connectionString: front.url.replace('postgres@', 'app@') }).on('error', () => {});
  });
  afterEach(async () => {
    await Promise.all([admin.end(), link[Symbol.asyncDispose](), front[Symbol.asyncDispose]()]);
    await Promise.all([primary.stop(), standby.stop()]);
  });

  test.each(['warning', 'error'])(
    'a COMMIT that is interrupted while it waits for that is in doubt, and a failover loses it (messages from %s up)',
    async (level) => {
      await requireStandby();
      stopReplication();
      const controller = new AbortController();
      const work = () => pool.query(`SET client_min_messages = ${level}; INSERT INTO items VALUES (1)`);
      const failing = failureOf(run(work, { signal: controller.signal }));
      await untilWaiting();
      controller.abort();
      const error = await failing;
      expect([error.code, await rowsOn(primary)]).toEqual(['TRANSACTION_IN_DOUBT', [{ id: 1 }]]);
      await failOver();
      expect([await error.checkOutcome(), await rowsOn(standby)]).toEqual(['InDoubt', []]);
    },
  );

  test('such a commit counts once the standby has it', async () => {
    await requireStandby();
    stopReplication();
    const failing = failureOf(run(() => db.insert(1, pool)));
    await untilWaiting();
    await admin.query("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
    const error = await failing;
    link.target = primary.url;
    expect(await error.checkOutcome()).toBe('Committed');
    await failOver();
    expect(await rowsOn(standby)).toEqual([{ id: 1 }]);
  });

  test('a promoted standby, which has given the id to another transaction, is not believed', async () => {
    stopReplication();
    front.trap = { match: COMMIT, when: 'after', spring: failOver };
    const error = await failureOf(run(() => db.insert(1, pool)));
    for (let i = 0; i < 5; i++) await rowsOn(standby, 'INSERT INTO other VALUES (1)');
    const [{ status }] = await rowsOn(
      standby,
      `SELECT pg_xact_status('${error.serverTransactionId}') AS status`,
    );
    expect([status, await error.checkOutcome(), await rowsOn(standby)]).toEqual(['committed', 'InDoubt', []]);
  });

  test.each([
    ['before', 'TRANSACTION_ABORTED', 0],
    ['after', 'TRANSACTION_IN_DOUBT', 1],
  ])('after a crash %s the COMMIT, only an abort is believed', async (when, outcome, rows) => {
    front.trap = { match: COMMIT, when, spring: () => primary.crashAndRestart() };
    expect([await outcomeOf(run(() => db.insert(1, pool))), (await rowsOn(primary)).length]).toEqual([
      outcome,
      rows,
    ]);
  });
});
