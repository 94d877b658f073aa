import { execFile } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import esbuild from 'esbuild';
import { useDatabase } from '../../pg/test/fixture';

const db = useDatabase();
const root = path.join(__dirname, '../../..');
// Under node_modules, so that the programs find the drivers and runners.
const folder = fs.mkdtempSync(path.join(root, 'node_modules/.cache/runners-'));
afterAll(() => fs.rmSync(folder, { recursive: true }));

beforeAll(() => {
  const contents = ['', '/pg', '/testing']
    .map((entry) => `export * from 'transaction-scope${entry}';`)
    .join('');
  esbuild.buildSync({
    stdin: { contents, resolveDir: root },
    alias: {
      'transaction-scope/pg': './packages/pg/src',
      'transaction-scope/testing': './packages/testing/src',
      'transaction-scope': './packages/core/src',
    },
    absWorkingDir: root,
    bundle: true,
    platform: 'node',
    target: 'es2022',
    outfile: path.join(folder, 'library.cjs'),
  });
});

/** Runs a file of two tests, and then `more`, with the given first lines. */
function runTests(command, preamble, more = '') {
  const program = `
    import assert from 'node:assert/strict';
    import { createRequire } from 'node:module';
    import pg from 'pg';
    const { enlist, rollbackEachTest, Transaction, TransactionScope } = createRequire(import.meta.url)('./library.cjs');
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
