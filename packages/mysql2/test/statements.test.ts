import { once } from 'node:events';
import { promisify } from 'node:util';
import mysql from 'mysql2/promise';
import { Transaction, TransactionScope } from 'transaction-scope';
import { enableDistributedTransactions } from 'transaction-scope/distributed';
import { enlist } from 'transaction-scope/mysql2';
import { useFastStallClock } from '../../sql/test/stall-clock';
import { barrier, fail, failureOf } from '../../test-support/src/promises';
import { startProxy } from '../../test-support/src/tcp-proxy';
import { describeMysql, useMysql } from './fixture';

const { run } = TransactionScope;
const nested = (work) => run(work, { option: 'Nested' });
const undone = (work) => expect(run(async () => (await work(), fail()))).rejects.toThrow('boom');
const MANY = `WITH RECURSIVE s (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < 500) SELECT a.n, REPEAT('x', 500) FROM s a, s b WHERE b.n < 9`;

describeMysql('mysql2', () => {
  const db = useMysql();
  const define = async (name, body) => {
    await db.observer.query(`DROP PROCEDURE IF EXISTS ${name}`);
    await db.observer.query(`CREATE PROCEDURE ${name}() BEGIN ${body}; END`);
  };

  describe.each([
    ['the pool', (pool, work) => work(pool, pool.pool)],
    [
      'a connection',
      (pool, work) => pool.getConnection().then((it) => work(it, it.connection).finally(() => it.release())),
    ],
  ])('through %s', (_, through) => {
    const INSERT = 'INSERT INTO items VALUES (?)';
    test.each(
      Object.entries({
        query: (it) => it.query(INSERT, [1]),
        execute: (it) => it.execute(INSERT, [1]),
        'named placeholders': (it) =>
          it.execute({ sql: 'INSERT INTO items VALUES (:id)', namedPlaceholders: true }, { id: 1 }),
        'query with a callback': (_, core) => promisify(core.query).call(core, INSERT, [1]),
        'execute with a callback': (_, core) => promisify(core.execute).call(core, INSERT, [1]),
        events: (_, core) => once(core.query(INSERT, [1]), 'result'),
        'several statements': async (it) => (await it.query(`${INSERT}; SELECT ';commit' AS it`, [1]))[0][1],
        'a stream': (it, core) =>
          it.query(INSERT, [1]).then(() => core.query('SELECT id FROM items').stream().toArray()),
      }),
    )('%s gives what it gives outside, and follows the scope', async (_, form) => {
      const pool = db.newPool({ multipleStatements: true });
      const work = async () => JSON.stringify(await through(pool, form)).replace(/"serverStatus":\d+/, '');
      const expected = await work();
      await pool.query('DELETE FROM items');
      await undone(work);
      expect(await db.stored()).toEqual([]);
      expect([await run(work), await db.stored()]).toEqual([expected, [1]]);
    });
  });

  test.each(['query', 'execute'])(
    'the commit waits for a %s that has gone through a wrapper',
    async (name) => {
      const { pool } = mysql.createPool(db.url);
      const wrapper = jest.spyOn(pool, name);
      enlist(pool);
      await run(() => void pool[name]('INSERT INTO items VALUES (?)', [1], () => {}));
      await pool.promise().end();
      expect([wrapper.mock.calls.length, await db.stored()]).toEqual([1, [1]]);
    },
  );

  test('a prepared statement follows the scope, and is refused after it', async () => {
    let statement;
    await undone(async () => {
      statement = await (await db.pool.getConnection()).prepare('INSERT INTO items VALUES (?)');
      await statement.execute([1]);
      await db.insert(2);
      expect(await db.stored(db.pool)).toEqual([1, 2]);
    });
    await expect(statement.execute([3])).rejects.toThrow(/has ended/);
    expect(await db.stored()).toEqual([]);
  });

  test('a callback runs in its caller’s scope', async () => {
    const ambient = () =>
      new Promise((resolve) => db.pool.pool.query('SELECT 1', () => resolve(Transaction.current)));
    await run(async () => {
      expect(await ambient()).toBe(Transaction.current);
      expect(await run(ambient, { option: 'Suppress' })).toBeUndefined();
    });
    expect(await ambient()).toBeUndefined();
  });

  test('a connection from before the scope takes part', async () => {
    const connection = await db.pool.getConnection();
    await undone(() => db.insert(1, connection));
    await db.insert(2, connection).finally(() => connection.release());
    expect(await db.stored()).toEqual([2]);
  });

  test.each([
    'CREATE TABLE other (id int)',
    'TRUNCATE items',
    '/* first */ ALTER TABLE items ADD n int',
    'LOCK TABLES items WRITE',
    'SET autocommit = 1',
    'SET @a = 1, @@session.autocommit = 0',
    '/*!50000 DROP TABLE items */',
    '/*M!100100 COMMIT */; SELECT 1',
    'SET /*!40000 autocommit = 1 */',
    'SELECT 1; ANALYZE TABLE items',
    "SELECT 'it\\'s'; COMMIT",
    "PREPARE s FROM 'DROP TABLE items'",
    'SET STATEMENT max_statement_time = 9 FOR DROP TABLE items',
    "XA START 'x'",
    'COMMIT AND CHAIN',
    'SET SESSION tx_read_only = 1',
    "SELECT 1 --\x01 '\n; COMMIT -- '",
  ])('%s is refused before it is sent', async (text) => {
    const pool = db.newPool({ multipleStatements: true });
    await undone(async () => {
      await db.insert(1, pool);
      await expect(pool.query(text)).rejects.toMatchObject({ code: 'STATEMENT_REFUSED' });
      await expect(pool.execute(text)).rejects.toMatchObject({ code: 'STATEMENT_REFUSED' });
      expect(await db.stored(pool)).toEqual([1]);
    });
    expect(await db.stored()).toEqual([]);
  });

  test('a temporary table, and keywords in strings and comments, are let through', async () => {
    await undone(async () => {
      await db.insert(1);
      await db.pool.query('CREATE TEMPORARY TABLE scratch (id int)');
      await db.pool.query('DROP TEMPORARY TABLE scratch');
      expect(
        await db.value(
          'SELECT ? AS `commit` -- ; commit\n /* ; commit */ # ; commit'.replace('?', "'; commit'"),
        ),
      ).toBe('; commit');
    });
    expect(await db.stored()).toEqual([]);
  });

  test.each([
    'COMMIT',
    'COMMIT; START TRANSACTION',
    'CREATE TABLE IF NOT EXISTS other (id int)',
    "COMMIT; SIGNAL SQLSTATE '45000'",
  ])('a procedure with %s is reported as in doubt, and nothing follows it', async (body) => {
    await define('hiding', body);
    const seen = [];
    const work = async () => {
      Transaction.current.onCompleted((status) => seen.push(status));
      await db.insert(1);
      await db.pool.query('CALL hiding()').catch(() => {});
      await db.insert(2);
    };
    await expect(run(work)).rejects.toMatchObject({ code: 'TRANSACTION_IN_DOUBT' });
    expect([seen, await db.stored()]).toEqual([['InDoubt'], [1]]);
  });

  test.each([
    'SET STATEMENT max_statement_time = 9 FOR CALL hiding()',
    '/*!999999 SELECT */ START TRANSACTION',
    `SET sql_mode = 'ANSI_QUOTES'; SELECT 1 AS "a\\"; BEGIN; SELECT 2 AS "b"`,
  ])('%s, which the server reads as a commit, is reported as in doubt', async (text) => {
    await define('hiding', 'START TRANSACTION');
    const pool = db.newPool({ multipleStatements: true });
    const work = () => db.insert(1, pool).then(() => pool.query(text));
    await expect(run(work)).rejects.toMatchObject({ code: 'TRANSACTION_IN_DOUBT' });
    expect(await db.stored()).toEqual([1]);
  });

  test.each([
    ['COMMIT', 'InDoubt', [1]],
    ['SET @created_by = 1', 'Aborted', []],
  ])('a scope that ends during a procedure with %s reports %s', async (first, status, stored) => {
    await define('slow', `${first}; DO GET_LOCK(CONCAT(DATABASE(), 'slow'), 0); SELECT SLEEP(20) FROM items`);
    for (const end of [(signal) => signal.abort(), async (_, id) => db.kill(id)]) {
      const [controller, seen] = [new AbortController(), []];
      const work = async () => {
        Transaction.current.onCompleted((it) => seen.push(it));
        await db.pool.query('REPLACE INTO items VALUES (1)');
        const calling = failureOf(db.pool.query('CALL slow()'));
        let id;
        while (!(id = await db.value("SELECT IS_USED_LOCK(CONCAT(DATABASE(), 'slow'))", db.observer)));
        await Promise.all([end(controller, id), calling]);
      };
      const { code } = await failureOf(run(work, { signal: controller.signal }));
      expect([code === 'TRANSACTION_IN_DOUBT', seen, await db.stored()]).toEqual([
        status === 'InDoubt',
        [status],
        stored,
      ]);
      while (await db.value("SELECT IS_USED_LOCK(CONCAT(DATABASE(), 'slow'))", db.observer));
    }
  });

  test('a data layer’s READ ONLY transaction cannot write, and its second BEGIN commits its first', async () => {
    await run(async () => {
      const connection = await db.pool.getConnection();
      await connection.query('START TRANSACTION READ ONLY');
      await expect(db.insert(1, connection)).rejects.toThrow(/read-only/);
      await connection.commit();
      await connection.query('SET TRANSACTION READ ONLY');
      await connection.beginTransaction();
      await expect(db.insert(1, connection)).rejects.toThrow(/read-only/);
      for (const id of [2, 3]) await connection.query('BEGIN').then(() => db.insert(id, connection));
      await connection.rollback();
      connection.release();
    });
    expect(await db.stored()).toEqual([2]);
  });

  test.each(
    [
      ['SET TRANSACTION READ ONLY'],
      ['SET TRANSACTION READ ONLY', 'SET @a = 1', 'BEGIN'],
      ['SET SESSION TRANSACTION READ ONLY', 'BEGIN', 'COMMIT', 'BEGIN'],
      ['SET TRANSACTION READ ONLY', 'SET TRANSACTION READ WRITE', 'BEGIN'],
      ['SET TRANSACTION READ ONLY', 'START TRANSACTION READ WRITE', 'COMMIT', 'BEGIN'],
      [
        'START TRANSACTION READ ONLY',
        'SELECT REPLACE(id, 1, 2) FROM items LOCK IN SHARE MODE',
        'EXPLAIN SELECT 1',
      ],
    ].map((it) => [it]),
  )('after %j, a write is let through as it is outside', async (texts) => {
    async function canWrite() {
      const connection = await db.newPool().getConnection();
      for (const text of texts) await connection.query(text);
      const writing = connection.query('UPDATE (items) SET id = 1').then(Boolean, () => false);
      return writing.finally(() => connection.query('COMMIT').then(() => connection.release()));
    }
    expect(await run(canWrite)).toBe(await canWrite());
  });

  test('a decision table with no transactions is refused', async () => {
    await db.observer.query(
      'CREATE TABLE transaction_scope_decisions (id varchar(64) PRIMARY KEY, format int, detail text) ENGINE MyISAM',
    );
    await expect(enableDistributedTransactions({ a: db.pool, b: db.newPool() })).rejects.toThrow(
      /Use InnoDB/,
    );
  });

  test('a procedure whose handler writes after a deadlock is reported as in doubt', async () => {
    await define(
      'handling',
      'DECLARE EXIT HANDLER FOR 1213 BEGIN INSERT items VALUES (9); RESIGNAL; END; DELETE FROM items WHERE id = @other',
    );
    await db.pool.query('INSERT INTO items VALUES (1), (2)');
    const both = barrier(2);
    const work = async (id) => {
      await db.pool.query('DELETE FROM items WHERE id = ? AND (@other := ?)', [id, 3 - id]);
      await both().then(() => db.pool.query('CALL handling()'));
    };
    const results = await Promise.allSettled([1, 2].map((id) => run(() => work(id))));
    expect([results.map((it) => it.reason?.code).sort(), await db.stored()]).toEqual([
      ['TRANSACTION_IN_DOUBT', undefined],
      [9],
    ]);
  });

  test('ROW_COUNT() is that of the connection’s last statement, or is refused', async () => {
    await run(async () => {
      const connection = await db.pool.getConnection();
      await db.insert(1, connection);
      expect(await db.value('SELECT ROW_COUNT()', connection)).toBe(1);
      await db.insert(2);
      for (const text of ['SELECT ROW_COUNT()', 'SHOW WARNINGS', 'SELECT @@identity'])
        await expect(connection.query(text)).rejects.toMatchObject({ code: 'STATEMENT_REFUSED' });
      connection.release();
    });
  });

  test('variables of ours and of onBegin, and a clock that was set, do not stay on the connection', async () => {
    const pool = enlist(db.newPool({ connectionLimit: 1, queryFormat: (text) => text }), {
      onBegin: (it) => it.query("SET @app.tenant = 'a'"),
    });
    const backend = await run(async () => {
      const connection = await pool.getConnection();
      await connection.query('SET timestamp = 1000');
      expect(await db.value('SELECT UNIX_TIMESTAMP() > 1000', pool)).toBe(1);
      await connection.query('SET timestamp = DEFAULT');
      connection.release();
      return db.backend(pool);
    });
    const now = () => db.value('SELECT CONCAT(NOW(6))', pool);
    expect(await db.value('SELECT COALESCE(@app.tenant, @transaction_scope_1)', pool)).toBe(null);
    expect([await db.backend(pool), (await now()) === (await now())]).toEqual([backend, false]);
  });

  test('nor do those of an onBegin that fails', async () => {
    const onBegin = (it) => it.query('SET @é = 7').then(fail);
    const pool = enlist(db.newPool({ connectionLimit: 1 }), { onBegin });
    await expect(run(() => db.insert(1, pool))).rejects.toThrow('boom');
    expect(await db.value('SELECT @é', pool)).toBe(null);
  });

  test('a connection that has become read-only is not lent again', async () => {
    const pool = db.newPool({ connectionLimit: 1 });
    await pool.query('SET SESSION TRANSACTION READ ONLY');
    await expect(run(() => db.insert(1, pool))).rejects.toMatchObject({ errno: 1792 });
    await run(() => db.insert(1, pool));
  });

  test('a connection from before enlist takes part', async () => {
    const pool = mysql.createPool(db.url);
    const connection = await pool.getConnection();
    enlist(pool);
    await undone(() => db.insert(1, connection)).finally(() => pool.end());
    expect(await db.stored()).toEqual([]);
  });

  test('an abort ends a stream whose reader has gone, or never came', async () => {
    await undone(async () => {
      for await (const _ of db.pool.pool.query(MANY).stream()) break;
    });
    await undone(() => once(db.pool.pool.query(MANY).stream(), 'readable'));
  });

  test('a procedure that only writes takes part, and a Nested scope contains its failure', async () => {
    await define('adding', 'INSERT INTO items VALUES (1); INSERT INTO items VALUES (2)');
    await undone(() => db.pool.query('CALL adding()'));
    await run(async () => {
      await db.insert(2);
      await expect(nested(() => db.pool.query('CALL adding()'))).rejects.toMatchObject(db.duplicate);
    });
    expect(await db.stored()).toEqual([2]);
  });

  test('a failed statement undoes only itself, as it does by hand', async () => {
    await run(() =>
      db
        .insert(1)
        .then(() => failureOf(db.insert(1)))
        .then(() => db.insert(2)),
    );
    expect(await db.stored()).toEqual([1, 2]);
  });

  test('the isolation level holds for the scope, and does not stay on the connection', async () => {
    const pool = db.newPool({ connectionLimit: 1 });
    let id = 0;
    const seesNewRows = async () => {
      const before = await db.stored(pool);
      await db.insert(++id, db.observer);
      return (await db.stored(pool)).length > before.length;
    };
    expect(await run(seesNewRows, { isolationLevel: 'ReadCommitted' })).toBe(true);
    expect(await run(seesNewRows)).toBe(false);
    await expect(run(() => db.insert(9, pool), { readOnly: true })).rejects.toMatchObject({ errno: 1792 });
    await expect(run(seesNewRows, { isolationLevel: 'Snapshot' })).rejects.toThrow(
      /no isolation level Snapshot/,
    );
  });

  test('a handle’s variables and generated ids are its own', async () => {
    await db.observer.query('CREATE TABLE IF NOT EXISTS counted (id int AUTO_INCREMENT PRIMARY KEY)');
    await run(async () => {
      const [a, b] = [await db.pool.getConnection(), await db.pool.getConnection()];
      await a.query("SET @tenant = 'a'");
      await b.query("SET @`tenant` = 'b'");
      expect([await db.value('SELECT @tenant', a), await db.value('SELECT @tenant', b)]).toEqual(['a', 'b']);
      const [{ insertId }] = await a.query('INSERT INTO counted VALUES ()');
      expect(await db.value('SELECT LAST_INSERT_ID()', a)).toBe(insertId);
      await b.query('INSERT INTO counted VALUES ()');
      await expect(db.value('SELECT LAST_INSERT_ID()', a)).rejects.toMatchObject({
        code: 'STATEMENT_REFUSED',
      });
      for (const it of [a, b]) it.release();
    });
  });

  test('a named lock that guards a write is held until the commit', async () => {
    const isFree = () => db.value('SELECT IS_FREE_LOCK(DATABASE())', db.observer);
    const name = await db.value('SELECT DATABASE()');
    await run(async () => {
      const connection = await db.pool.getConnection();
      await connection.query('DO GET_LOCK(?, 1)', [name]);
      await db.insert(1, connection);
      await connection.query('DO RELEASE_LOCK(?)', [name]);
      connection.release();
      expect(await isFree()).toBe(0);
    });
    expect(await db.value('SELECT GET_LOCK(DATABASE(), 5)', db.observer)).toBe(1);
  });

  test('a statement that has timed out in the driver is never committed', async () => {
    const slow = () => failureOf(db.pool.query({ sql: 'INSERT INTO items SELECT SLEEP(0.3)', timeout: 20 }));
    await expect(run(slow)).rejects.toMatchObject({ code: 'TRANSACTION_ABORTED' });
    await db.observer.query('LOCK TABLES items READ');
    expect(await db.stored()).toEqual([]);
  });

  describe('where nothing makes progress', () => {
    useFastStallClock();

    test('a query in a loop over a stream fails, and does not hang', async () => {
      const work = async () => {
        for await (const { n } of db.pool.pool.query(MANY).stream()) await db.insert(n);
      };
      await expect(run(work)).rejects.toMatchObject({ code: 'CONNECTION_BUSY' });
    });

    test('a stream that is left open is closed at the end', async () => {
      await run(() =>
        db.insert(1).then(() =>
          once(
            db.pool.pool
              .query(MANY)
              .stream()
              .on('error', () => {}),
            'readable',
          ),
        ),
      );
      expect(await db.stored()).toEqual([1]);
    });
  });

  test('onBegin runs first in each transaction', async () => {
    const pool = enlist(db.newPool(), {
      onBegin: (it) => it.query('INSERT INTO items VALUES (0)'),
    });
    expect(await run(() => db.stored(pool))).toEqual([0]);
  });

  test('it takes no more round trips than by hand', async () => {
    await using proxy = await startProxy(db.url);
    const pool = db.newPool({ uri: proxy.url, connectionLimit: 1 });
    let id = 0;
    async function count(work) {
      await work();
      proxy.roundTrips = 0;
      await work();
      return proxy.roundTrips;
    }
    const insert = () => db.insert(++id, pool);
    // By hand: BEGIN, two statements and COMMIT, and then SAVEPOINT and RELEASE as well.
    expect(await count(() => run(() => insert().then(insert)))).toBe(4);
    expect(await count(() => run(() => insert().then(() => nested(insert))))).toBe(5);
    expect(await count(() => run(() => nested(insert).then(insert)))).toBe(4);
    expect(await count(() => run(() => {}))).toBe(0);
    await db.close(pool);
  });
});
