// Installs, builds and serves examples/nextjs, and checks what its requests store.
// `--webpack` picks the other bundler; `--tarball FILE` checks another build of the package.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import pg from 'pg';
import { freePort, startPostgresServer } from '../packages/test-support/src/postgres-server';
import { install, pack, temporaryProject } from './temporary-project';

const PATIENCE_MS = 120_000;
const OVERDRAFT = 500;
/** The trigger in `createTables` refuses this amount, and only at COMMIT. */
const REFUSED_AT_COMMIT = 13;

const { values: flags } = parseArgs({
  options: { webpack: { type: 'boolean' }, tarball: { type: 'string' } },
});
const bundler = flags.webpack ? ['--webpack'] : [];
const project = temporaryProject('examples/nextjs', '.ci/nextjs');
const env: NodeJS.ProcessEnv = { ...process.env, NEXT_TELEMETRY_DISABLED: '1' };
let observer: pg.Client;

/** Asks the application to move an amount, and gives the status of its answer. */
type Send = (amount: number) => Promise<number>;

async function post(url: string, body: string | FormData): Promise<number> {
  const headers = { origin: new URL(url).origin };
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(url, { method: 'POST', body, headers, redirect: 'manual', signal });
  await response.arrayBuffer();
  return response.status;
}

/** Submits a form as a browser without JavaScript does: the page's hidden field names the action. */
async function submit(page: string, id: string, fields: Record<string, string | number>): Promise<number> {
  const html = await (await fetch(page, { signal: AbortSignal.timeout(PATIENCE_MS) })).text();
  const form = new RegExp(`<form[^>]* id="${id}".*?</form>`, 's').exec(html)?.[0];
  const action = form?.match(/name="(\$ACTION_ID_\w+)"/)?.[1];
  assert.ok(action, `${page} has no form "${id}" with a server action`);
  const body = new FormData();
  for (const [name, value] of Object.entries({ [action]: '', ...fields })) body.set(name, String(value));
  return post(page, body);
}

function entryPoints(origin: string): { name: string; send: Send; success: number }[] {
  return ['using', 'run'].flatMap((form) => [
    {
      name: `route handler, ${form}`,
      send: (amount) => post(`${origin}/api/${form}`, JSON.stringify({ amount })),
      success: 200,
    },
    { name: `server action, ${form}`, send: (amount) => submit(origin, form, { amount }), success: 303 },
  ]);
}

async function createTables(): Promise<void> {
  await observer.query(fs.readFileSync(path.join(project, 'schema.sql'), 'utf8'));
  await observer.query(`
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'refused at commit'; END $$;
    CREATE CONSTRAINT TRIGGER refuse AFTER INSERT ON entries INITIALLY DEFERRED
      FOR EACH ROW WHEN (NEW.amount = ${REFUSED_AT_COMMIT}) EXECUTE FUNCTION refuse()`);
}

/** Sends the amounts at once, to fresh accounts, and reads the result from a connection of its own. */
async function outcomeOf(send: Send, amounts: number[]): Promise<Record<string, unknown>> {
  await observer.query(`
    TRUNCATE entries RESTART IDENTITY;
    UPDATE accounts SET balance = CASE name WHEN 'checking' THEN 100 ELSE 0 END`);
  const statuses = await Promise.all(amounts.map(send));
  // A sequence is not rolled back, which tells an undone write from one that was never tried.
  const { rows } = await observer.query(`SELECT
    (nextval('entries_id_seq') - 1)::int AS inserts,
    ARRAY(SELECT amount FROM entries ORDER BY amount) AS entries,
    ARRAY(SELECT balance FROM accounts ORDER BY name) AS balances,
    ARRAY(SELECT DISTINCT note FROM entries) AS notes,
    (SELECT count(DISTINCT xmin::text)::int FROM entries) AS transactions`);
  return { statuses, ...rows[0] };
}

/** Each request is an amount, the status it must get, and whether it must be stored. */
async function check(
  title: string,
  send: Send,
  note: string,
  ...requests: [number, number, boolean][]
): Promise<void> {
  const stored = requests.filter(([, , isStored]) => isStored).map(([amount]) => amount);
  const total = stored.reduce((sum, amount) => sum + amount, 0);
  const actual = await outcomeOf(
    send,
    requests.map(([amount]) => amount),
  );
  assert.deepEqual(
    { title, ...actual },
    {
      title,
      statuses: requests.map(([, status]) => status),
      inserts: 2 * requests.length,
      entries: stored.flatMap((amount) => [amount, -amount]).sort((a, b) => a - b),
      balances: [100 - total, total],
      notes: stored.length > 0 ? [note] : [],
      transactions: stored.length,
    },
  );
}

async function checkEntryPoints(origin: string, note: string): Promise<void> {
  for (const { name, send, success } of entryPoints(origin)) {
    await check(`${name}: a statement fails`, send, note, [OVERDRAFT, 500, false]);
    await check(`${name}: the commit fails`, send, note, [REFUSED_AT_COMMIT, 500, false]);
    await check(`${name}: success`, send, note, [30, success, true]);
    await check(
      `${name}: three at once`,
      send,
      note,
      [1, success, true],
      [OVERDRAFT, 500, false],
      [2, success, true],
    );
  }
}

async function checkInterruptions(origin: string): Promise<void> {
  for (const [exit, status] of Object.entries({ redirect: 303, notFound: 404 })) {
    const expectAt = (place: string, request: [number, number, boolean]): Promise<void> =>
      check(
        `${exit}() ${place}`,
        (amount) => submit(`${origin}/interrupted`, place, { amount, exit }),
        'transfer',
        request,
      );
    await expectAt('afterScope', [30, status, true]);
    await expectAt('insideRun', [30, status, false]);
    await expectAt('beforeComplete', [30, status, false]);
    await expectAt('afterComplete', [30, status, true]);
    await expectAt('afterComplete', [REFUSED_AT_COMMIT, 500, false]);
  }
}

async function until(what: string, isDone: () => boolean | Promise<boolean>): Promise<void> {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await isDone())) {
    assert.ok(Date.now() < deadline, `Gave up waiting for ${what}.`);
    await sleep(100);
  }
}

/** Changes the note that the data layer writes, so that the rows show which code has run. */
async function editAndCheck(origin: string): Promise<void> {
  const file = path.join(project, 'lib/accounts.ts');
  const original = fs.readFileSync(file, 'utf8');
  assert.ok(original.includes("'transfer'"), `${file} has no note to edit`);
  fs.writeFileSync(file, original.replace("'transfer'", "'edited'"));
  for (const { name, send } of entryPoints(origin))
    await until(
      `the edit to reach the ${name}`,
      async () => String((await outcomeOf(send, [1])).notes) === 'edited',
    );
  await checkEntryPoints(origin, 'edited');
}

function next(
  args: string[],
  extraEnv: NodeJS.ProcessEnv = {},
): { log: () => string; isRunning: () => boolean; exited: Promise<unknown[]>; stop: () => void } {
  // In a process group of its own, so that its workers end with it.
  const child = spawn(process.execPath, ['node_modules/next/dist/bin/next', ...args], {
    cwd: project,
    env: { ...env, ...extraEnv },
    stdio: ['ignore', 'pipe', 'pipe'],
    detached: true,
  });
  let log = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (log += chunk));
  const isRunning = (): boolean => child.exitCode === null && child.signalCode === null;
  const stop = (): void => void (isRunning() && process.kill(-child.pid!, 'SIGKILL'));
  process.prependListener('exit', stop);
  return { log: () => log, isRunning, exited: once(child, 'close'), stop };
}

async function serve(
  title: string,
  args: string[],
  extraEnv: NodeJS.ProcessEnv,
  checks: (origin: string) => Promise<void>,
): Promise<void> {
  const port = await freePort();
  const server = next([...args, '--hostname', '127.0.0.1', '--port', String(port)], extraEnv);
  try {
    await until('the server', () => server.log().includes('Ready in') || !server.isRunning());
    await checks(`http://127.0.0.1:${port}`);
    console.log(`ok: ${title}`);
  } catch (error) {
    console.error(`${server.log()}\nFAILED: ${title}\n`, error);
    process.exitCode = 1;
  } finally {
    server.stop();
    await server.exited;
  }
}

async function main(): Promise<void> {
  install(project, flags.tarball ? path.resolve(flags.tarball) : pack(project));
  assert.ok(fs.lstatSync(path.join(project, 'node_modules/transaction-scope')).isDirectory(), 'not a copy');

  // `next dev` has no switch for its look at the latest version, so it is given an empty registry.
  const registry = http.createServer((_request, response) => response.writeHead(404).end()).unref();
  await once(registry.listen(0, '127.0.0.1'), 'listening');
  env.npm_config_registry = `http://127.0.0.1:${(registry.address() as AddressInfo).port}/`;

  const postgres = await startPostgresServer();
  env.DATABASE_URL = postgres.url;
  observer = new pg.Client({ connectionString: postgres.url, statement_timeout: PATIENCE_MS });
  try {
    await observer.connect();
    await createTables();
    const build = next(['build', ...bundler]);
    const [status] = await build.exited;
    console.log(build.log());
    assert.equal(status, 0, 'next build failed');

    for (const [setUp, AUTO_ENLIST] of Object.entries({ enlist: '', autoEnlist: '1' })) {
      await serve(`production, ${setUp}`, ['start'], { AUTO_ENLIST }, async (origin) => {
        await checkEntryPoints(origin, 'transfer');
        await checkInterruptions(origin);
      });
      fs.copyFileSync('examples/nextjs/lib/accounts.ts', path.join(project, 'lib/accounts.ts'));
      await serve(
        `development, before and after an edit, ${setUp}`,
        ['dev', ...bundler],
        { AUTO_ENLIST },
        async (origin) => {
          await checkEntryPoints(origin, 'transfer');
          await editAndCheck(origin);
        },
      );
    }
  } finally {
    await observer.end();
    await postgres.stop();
  }
}

void main();
