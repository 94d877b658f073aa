import { execFile } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { useDatabase } from '../../pg/test/fixture';
import { installPackage } from '../../test-support/src/built-package';

const db = useDatabase();
const root = path.join(__dirname, '../../..');
const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'runners-'));
afterAll(() => fs.rmSync(folder, { recursive: true }));

beforeAll(() => void installPackage(folder, 'pg', 'vitest'));

/** Runs a file of two tests, and then `more`, with the given first lines. */
function runTests(command, preamble, more = '') {
  const program = `
    import assert from 'node:assert/strict';
    import pg from 'pg';
    import { Transaction, TransactionScope } from 'transaction-scope';
    import { enlist } from 'transaction-scope/pg';
    import { rollbackEachTest } from 'transaction-scope/testing';
    ${preamble}
    const pool = enlist(new pg.Pool({ connectionString: process.env.URL, allowExitOnIdle: true }));
    const insert = (id) => pool.query('INSERT INTO items VALUES ($1)', [id]);
    const count = async () => (await pool.query('TABLE items')).rowCount;
    beforeEach(async (_context) => void (await pool.query('INSERT INTO items VALUES (1) ON CONFLICT DO NOTHING')));
    afterEach(() => pool.query('INSERT INTO items VALUES (9) ON CONFLICT DO NOTHING'));
    for (const name of ['first', 'second']) {
      test(name, async () => {
        await TransactionScope.run(() => Transaction.current.onCommit(() => insert(2)) ?? insert(3));
        assert.equal(await count(), 3);
      });
    }
    ${more}`;
  fs.writeFileSync(path.join(folder, 'a.test.mjs'), program);
  const env = { PATH: process.env.PATH, URL: db.url, NO_COLOR: '1' };
  return new Promise((resolve) =>
    execFile(process.execPath, command, { cwd: folder, env }, (error, out, err) =>
      resolve({ passed: !error, output: out + err }),
    ),
  );
}

const vitest = [path.join(root, 'node_modules/vitest/vitest.mjs'), 'run', '--root', folder];
const nodeTest = ['--test', '--test-reporter=tap', 'a.test.mjs'];
const imports = (from) => `import { afterEach, beforeEach, describe, test } from '${from}';`;
const subtest = `test('parent', async (t) => {
  await insert(2);
  await t.test('child', () => insert(3));
  assert.equal((await pool.query('TABLE items')).rows.filter(({ id }) => id === 2 || id === 3).length, 2);
});`;

test.each([
  ['Vitest with globals', [...vitest, '--globals'], 'rollbackEachTest();', '', /2 passed/],
  ['Vitest', vitest, `${imports('vitest')} rollbackEachTest({ beforeEach, afterEach });`, '', /2 passed/],
  ['node:test', nodeTest, `${imports('node:test')} rollbackEachTest();`, subtest, /# pass 4/],
])('it works under %s', async (_, command, preamble, more, summary) => {
  expect(await runTests(command, preamble, more)).toEqual({
    passed: true,
    output: expect.stringMatching(summary),
  });
  expect(await db.stored()).toEqual([]);
});

test('Vitest without globals or hooks is told what to pass', async () => {
  const { output } = await runTests(vitest, `${imports('vitest')} rollbackEachTest();`);
  expect(output).toContain('rollbackEachTest({ beforeEach, afterEach })');
});

test('concurrent tests are refused', async () => {
  const concurrent = `describe('at once', { concurrency: 2 }, () => {
    for (const id of [5, 6]) test('test ' + id, () => insert(id));
  });`;
  const { output } = await runTests(nodeTest, `${imports('node:test')} rollbackEachTest();`, concurrent);
  expect(output).toContain('do not run such tests concurrently');
  expect(await db.stored()).toEqual([]);
});

test('a runner that it does not know is asked for its hooks', async () => {
  const ownRunner = 'const [beforeEach, afterEach] = [() => {}, () => {}], test = (_, body) => body();';
  const { passed, output } = await runTests(['a.test.mjs'], `${ownRunner} rollbackEachTest();`);
  expect([passed, await db.stored()]).toEqual([false, []]);
  expect(output).toContain('rollbackEachTest({ beforeEach, afterEach })');
});

test.each([
  ['Vitest', vitest, 'vitest'],
  ['node:test', nodeTest, 'node:test'],
])(
  'under %s, a scope opened in beforeEach fails the test and points to rollbackEachTest',
  async (_, command, from) => {
    const preamble = `${imports(from)}
    let scope;
    beforeEach(() => void (scope = new TransactionScope()));
    afterEach(() => scope[Symbol.asyncDispose]());`;
    const { passed, output } = await runTests(command, preamble);
    expect(passed).toBe(false);
    expect(output).toContain('call rollbackEachTest() rather than open a scope in beforeEach');
  },
);
