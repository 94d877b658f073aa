// Runs sign-up.test.ts without Docker: on DATABASE_URL, or else on an embedded PostgreSQL.
import { startPostgresServer } from '../../packages/test-support/src/postgres-server';
import { runJest } from '../../packages/test-support/src/run-jest';

async function main(): Promise<void> {
  const server = process.env.DATABASE_URL ? undefined : await startPostgresServer();
  await runJest(['--roots', __dirname], { DATABASE_URL: server?.url ?? process.env.DATABASE_URL });
  await server?.stop();
}

void main();
