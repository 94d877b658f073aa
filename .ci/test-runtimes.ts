// Runs the programs in .ci/runtimes on Deno and Bun, with the packed package and a real PostgreSQL.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import pg from 'pg';
import { startPostgresServer } from '../packages/test-support/src/postgres-server';
import { install, pack, temporaryProject } from './temporary-project';

const DENO = { name: '@deno/linux-x64-glibc', version: '2.9.6', binary: 'deno' };
const BUN = { name: '@oven/bun-linux-x64', version: '1.4.4', binary: 'bin/bun' };

async function main(): Promise<void> {
  const project = temporaryProject('.ci/runtimes');
  const { version: pgVersion } = JSON.parse(fs.readFileSync('node_modules/pg/package.json', 'utf8')) as {
    version: string;
  };
  install(project, pack(project), `pg@${pgVersion}`, ...[DENO, BUN].map((it) => `${it.name}@${it.version}`));
  const postgres = await startPostgresServer();
  const observer = new pg.Client(postgres.url);

  function run(
    runtime: typeof DENO,
    args: string[],
    HOOKS?: string,
  ): { status: number | null; output: string } {
    const { status, stdout, stderr, error } = spawnSync(
      path.join(project, 'node_modules', runtime.name, runtime.binary),
      args,
      {
        cwd: project,
        encoding: 'utf8',
        timeout: 60_000,
        env: {
          ...process.env,
          DATABASE_URL: postgres.url,
          HOOKS,
          NO_COLOR: '1',
          DO_NOT_TRACK: '1',
          DENO_NO_UPDATE_CHECK: '1',
          DENO_DIR: path.join(project, '.deno'),
          BUN_RUNTIME_TRANSPILER_CACHE_PATH: '0',
        },
      },
    );
    return { status, output: `${stdout}${stderr}${error ?? ''}` };
  }

  async function bunTest(hooks: string, status: number, says: RegExp, stored: string[]): Promise<void> {
    const result = run(BUN, ['test', './rollback.test.mts'], hooks);
    assert.equal(result.status, status, result.output);
    assert.match(result.output, says);
    const { rows } = await observer.query<{ value: string }>('DELETE FROM notes RETURNING value');
    assert.deepEqual(rows.map((it) => it.value).sort(), stored);
  }

  try {
    await observer.connect();
    await observer.query('CREATE TABLE notes (value text NOT NULL)');
    for (const [runtime, ...args] of [
      [DENO, 'run', '--no-lock', '--cached-only', '--allow-env', '--allow-read', '--allow-net=127.0.0.1'],
      [BUN, 'run', '--no-install'],
    ] as const) {
      const { status, output } = run(runtime, [...args, 'scopes.mts']);
      console.log(`\n== ${runtime.name} ${runtime.version}\n${output.trim()}`);
      assert.equal(status, 0);
      // A runtime may also end quietly, with a promise still pending.
      assert.match(output, /^ok: run /m);
    }

    await bunTest('not called', 0, /\b2 pass/, ['afterEach', 'afterEach', 'plain', 'scoped']);
    console.log('ok: bun test stores its writes without rollbackEachTest()');
    await bunTest('omitted', 1, /^TypeError: .*rollbackEachTest\(\{ beforeEach, afterEach \}\)/m, []);
    console.log('ok: rollbackEachTest() asks for the hooks');
    await bunTest('given', 0, /\b2 pass/, []);
    console.log('ok: with the hooks, it undoes the writes');
  } finally {
    await observer.end();
    await postgres.stop();
  }
}

const { header } = process.report.getReport() as { header: { glibcVersionRuntime?: string } };
if (process.platform === 'linux' && process.arch === 'x64' && header.glibcVersionRuntime) void main();
else console.warn('SKIPPED: Deno and Bun were NOT tested. This check needs Linux on x64 with glibc.');
