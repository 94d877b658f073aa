// Runs the pg suites through PgBouncer in transaction mode. It needs `pgbouncer` on the PATH, or in PGBOUNCER.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { freePort, startPostgresServer, unprivileged } from '../packages/test-support/src/postgres-server';
import { runJest } from '../packages/test-support/src/run-jest';

const SUITES = ['outcomes', 'queries', 'savepoints', 'streams', 'orms'].map(
  (name) => `packages/pg/test/${name}.test.ts`,
);

async function main(): Promise<void> {
  const server = await startPostgresServer();
  const url = new URL(server.url);
  const upstream = url.port;
  url.port = String(await freePort());
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'pgbouncer-'));
  process.on('exit', () => fs.rmSync(folder, { recursive: true }));
  fs.chmodSync(folder, 0o755);
  fs.writeFileSync(path.join(folder, 'users'), '"postgres" ""\n');
  const settings = [
    '[databases]',
    `* = host=127.0.0.1 port=${upstream}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${url.port}`,
    'unix_socket_dir =',
    'auth_type = trust',
    'auth_file = users',
    'pool_mode = transaction',
    'max_client_conn = 500',
    // Successive transactions of one client then get different backends.
    'server_round_robin = 1',
  ];
  fs.writeFileSync(path.join(folder, 'pgbouncer.ini'), settings.join('\n'));

  const bouncer = spawn(process.env.PGBOUNCER ?? 'pgbouncer', ['pgbouncer.ini'], {
    ...unprivileged,
    cwd: folder,
  });
  process.on('exit', () => bouncer.kill('SIGKILL'));
  await new Promise<void>((resolve, reject) => {
    let log = '';
    bouncer.stderr.on(
      'data',
      (chunk: Buffer) => log.includes('process up') || ((log += chunk).includes('process up') && resolve()),
    );
    bouncer.on('error', reject).on('exit', () => reject(new Error(`PgBouncer did not start:\n${log}`)));
  });
  await runJest(['--runInBand', ...SUITES], { TEST_POSTGRES_URL: url.href });
  bouncer.kill('SIGKILL');
  await once(bouncer, 'exit');
  await server.stop();
}

void main();
