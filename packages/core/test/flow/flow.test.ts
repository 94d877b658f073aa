import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import * as swc from '@swc/core';
import esbuild from 'esbuild';
import ts from 'typescript';
import { installPackage } from '../../../test-support/src/built-package';

const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'flow-'));
const compilers = {
  tsc: (code, target) =>
    ts.transpileModule(code, { compilerOptions: { target, module: 'ESNext' } }).outputText,
  esbuild: (code, target) => esbuild.transformSync(code, { loader: 'ts', target }).code,
  swc: (code, target) => swc.transformSync(code, { jsc: { parser: { syntax: 'typescript' }, target } }).code,
};

function node(code, ...args) {
  const file = path.join(folder, 'program.mjs');
  fs.writeFileSync(file, code);
  return execFileSync(process.execPath, ['--expose-gc', '--no-warnings', ...args, file], {
    encoding: 'utf8',
    timeout: 25_000,
  });
}

beforeAll(() => void installPackage(folder, 'fast-check'));
afterAll(() => fs.rmSync(folder, { recursive: true }));

const source = fs.readFileSync(path.join(__dirname, 'cases.ts'), 'utf8');
const names = [...source.matchAll(/^cases\['(.+)'\] =/gm)].map((match) => match[1]);
const builds = Object.entries(compilers).map(([name, compile]) => [name, () => compile(source, 'es2022')]);
if (parseInt(process.versions.node) >= 24) builds.push(['native syntax', () => source]);
else
  process.stderr.write(
    `SKIPPED: native await using, which Node ${process.versions.node} lacks. .ci/run covers it.\n`,
  );

describe.each(builds)('under %s', (_, build) => {
  let results;
  beforeAll(() => {
    results = JSON.parse(node(build(), path.join(__dirname, 'harness.mjs')));
  });
  test.each(names)('%s', (name) => expect(results[name]).toBe('ok'));
});

const IMPORT = "import { Transaction, TransactionScope } from 'transaction-scope';";

test.each(Object.keys(compilers))(
  'async functions that %s compiled to generators are refused, naming the fix',
  (name) => {
    const program = `${IMPORT}
    async function work() {
      await using scope = new TransactionScope();
      await null;
      console.log('ran in', Transaction.current);
      scope.complete();
    }
    for (const running of [work(), work()]) running.catch((error) => console.log(error.code, /ES2017/.test(error.message)));
    console.log(Transaction.current);`;
    expect(node(compilers[name](program, 'es2016'))).toBe('undefined\nSCOPE_LOST true\nSCOPE_LOST true\n');
  },
);

test.each([
  [
    'promise hooks',
    "await TransactionScope.run(() => {}); (await import('node:v8')).promiseHooks.createHook = undefined",
  ],
  ['call sites', 'Error.captureStackTrace = () => {}'],
  [
    'the call sites of V8',
    'Error.captureStackTrace = (holder) => (holder.stack = [{ isAsync: () => false, getFileName() {} }])',
  ],
])('without %s the constructor throws, and run still works', (_, remove) => {
  const program = `${IMPORT} ${remove};
    try { new TransactionScope(); } catch (error) { console.log(error.code, Transaction.current); }
    console.log(await TransactionScope.run(async () => (await null, Transaction.current.status)));`;
  expect(node(program)).toBe('UNSUPPORTED undefined\nActive\n');
});

test('an open scope does not keep the process alive', () => {
  const program = `${IMPORT}
    (async () => { new TransactionScope(); await (globalThis.never = new Promise(() => {})); })();
    process.on('exit', () => console.log('exited'));`;
  expect(node(program)).toBe('exited\n');
});
