// Real copies of the built package, in processes of their own.
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { promisify } from 'node:util';
import esbuild from 'esbuild';
import { useDatabase } from '../../pg/test/fixture';
import { installPackage } from '../../test-support/src/built-package';

const db = useDatabase();
const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'copies-'));
const { version } = jest.requireActual('../../../package.json');
const nextPatch = version.replace(/\d+$/, '99');
afterAll(() => fs.rmSync(folder, { recursive: true }));

/** A library with its own copy of the package, whose entry points it loads on demand. */
function library(name, asVersion = version) {
  const home = path.join(folder, 'node_modules', name);
  const file = path.join(installPackage(home), 'dist/core/src/copies.js');
  const source = fs.readFileSync(file, 'utf8');
  expect(source).toContain(`'${version}'`);
  fs.writeFileSync(file, source.replace(`'${version}'`, `'${asVersion}'`));
  const entries = ['', '/pg', '/knex'].map((it) => `'${it}': () => require('transaction-scope${it}')`);
  fs.writeFileSync(
    path.join(home, 'index.js'),
    `module.exports = (entry = '') => ({ ${entries} })[entry]();`,
  );
  return home;
}

beforeAll(() => {
  installPackage(folder, 'pg', 'knex');
  library('patched', nextPatch);
  library('later', '99.0.0');
  esbuild.buildSync({
    entryPoints: [library('nested')],
    bundle: true,
    minify: true,
    platform: 'node',
    outfile: path.join(folder, 'node_modules/bundled.js'),
  });
});

async function outputOf(body) {
  const program = `
    const assert = require('node:assert/strict');
    const pg = require('pg');
    const app = (entry = '') => require('transaction-scope' + entry);
    const reloaded = (entry) => {
      for (const file in require.cache) if (file.includes('transaction-scope')) delete require.cache[file];
      return app(entry);
    };
    const pool = new pg.Pool({ connectionString: '${db.url}', allowExitOnIdle: true });
    const insert = (id) => pool.query('INSERT INTO items VALUES ($1)', [id]);
    const fail = () => Promise.reject(new Error('boom'));
    (async () => { ${body} })();`;
  const file = path.join(folder, 'program.cjs');
  fs.writeFileSync(file, esbuild.transformSync(program, { target: 'es2022' }).code);
  return (await promisify(execFile)(process.execPath, [file])).stdout;
}

describe.each(["require('nested')", "require('bundled')", "require('patched')", 'reloaded'])(
  'beside %s',
  (other) => {
    test('there is one ambient transaction, one enlistment and one class for each error', async () => {
      await outputOf(`
      const [a, b] = [app, ${other}];
      b('/pg').enlist(a('/pg').enlist(pool));
      b().TransactionManager.defaultTimeout = 5000;
      assert.equal(a().TransactionManager.defaultTimeout, 5000);
      for (const [id, outer, inner] of [[10, a(), b()], [20, b(), a()]]) {
        async function work(id) {
          await using scope = new outer.TransactionScope();
          await insert(id);
          await inner.TransactionScope.run(() => insert(id + 1));
          assert.equal(inner.Transaction.current, outer.Transaction.current);
          scope.complete();
        }
        await work(id);
        await assert.rejects(inner.TransactionScope.run(() => work(id + 2).then(fail)), /boom/);
        const doomed = outer.TransactionScope.run(() => inner.TransactionScope.run(fail).catch(() => {}));
        await assert.rejects(doomed, inner.TransactionAbortedError);
      }`);
      expect(await db.stored()).toEqual([10, 11, 20, 21]);
    });

    test('an entry point that only the later copy loads takes part', async () => {
      await outputOf(`
      const { run } = app().TransactionScope;
      const knex = ${other}('/knex').enlist(require('knex')({ client: 'pg', connection: '${db.url}' }));
      app('/pg').autoEnlist(pg);
      const work = (id) => knex('items').insert({ id }).then(() => insert(id + 1));
      await assert.rejects(run(() => work(1).then(fail)), /boom/);
      await run(() => work(3));
      await knex.destroy();`);
      expect(await db.stored()).toEqual([3, 4]);
    });
  },
);

const REFUSALS = `
  for (const use of uses) await (async () => use())().then(() => console.log('ran'), (error) => console.log(error.message));`;
const naming = (a, b) => expect.stringMatching(`${a} cannot work beside transaction-scope ${b}`);

test('a version that cannot work with the first is refused at every use, and the first goes on', async () => {
  const output = await outputOf(`
    app('/pg').enlist(pool);
    const later = require('later');
    const uses = [
      () => later().TransactionScope.run(() => insert(1)),
      () => new (later().TransactionScope)(),
      () => new (later().CommittableTransaction)(),
      () => later().Transaction.current,
      () => later('/pg').enlist(pool),
      () => later('/pg').autoEnlist(pg),
    ];
    ${REFUSALS}
    await app().TransactionScope.run(() => insert(2));`);
  expect(output.trim().split('\n')).toEqual(Array(6).fill(naming('99.0.0', version)));
  expect(await db.stored()).toEqual([2]);
});

const OLD_ADAPTER = "globalThis[Symbol.for('transaction-scope.sandbox')] ??= { isOpen: false }";
const OLD_SCOPE =
  "require('node:diagnostics_channel').channel('transaction-scope:begin').publish({ transaction: {} })";
const OLD_CORE =
  "require.cache['/old/dist/core/src/transaction.js'] = { loaded: true, exports: { stateOf() {}, Transaction: class {} } }";
const ENLIST = "app('/pg').enlist(pool)";

test.each([
  ['an adapter that was loaded first', OLD_ADAPTER, 'app().TransactionScope.run(() => {})'],
  ['an adapter that is loaded later', 'app()', `(${OLD_ADAPTER})`],
  ['a core that was loaded first', OLD_CORE, ENLIST],
  ['a scope that begins later', `${ENLIST}; ${OLD_SCOPE}`, 'insert(1)'],
])('the trace of 0.1.0 is refused by name: %s', async (_, before, use) => {
  expect(await outputOf(`${before}; const uses = [() => ${use}]; ${REFUSALS}`)).toEqual(
    naming(version, '0.1.0'),
  );
  expect(await db.stored()).toEqual([]);
});

test('after jest.resetModules(), a pool from before takes part', async () => {
  jest.resetModules();
  const { TransactionScope } = jest.requireActual('transaction-scope');
  await TransactionScope.run(() => db.insert(1).then(() => db.insert(1))).catch(() => {});
  expect(await db.stored()).toEqual([]);
});
