// Runs the adapters' suites on real servers in containers. It needs Docker, so nothing else may load it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { MSSQLServerContainer } from '@testcontainers/mssqlserver';
import { PostgreSqlContainer } from '@testcontainers/postgresql';
import sql from 'mssql';

async function main(): Promise<void> {
  await using postgres = await new PostgreSqlContainer('postgres:18').start();
  await using mssql = await new MSSQLServerContainer(
    process.env.MSSQL_IMAGE ?? 'mcr.microsoft.com/mssql/server:2022-latest',
  )
    .acceptLicense()
    .start();
  const admin = await new sql.ConnectionPool(mssql.getConnectionUri()).connect();
  for (const name of ['scope_a', 'scope_b']) {
    await admin.batch(`CREATE DATABASE ${name}`);
    await admin.batch(`ALTER DATABASE ${name} SET ALLOW_SNAPSHOT_ISOLATION ON`);
  }
  await admin.close();
  const login = `${mssql.getUsername()}:${encodeURIComponent(mssql.getPassword())}`;
  const env = {
    ...process.env,
    TEST_POSTGRES_URL: postgres.getConnectionUri(),
    MSSQL_URL: `mssql://${login}@${mssql.getHost()}:${mssql.getPort()}/scope_a?encrypt`,
  };
  const jest = spawn(process.execPath, [require.resolve('jest/bin/jest'), 'packages/pg', 'packages/mssql'], {
    env,
    stdio: 'inherit',
  });
  const [code] = (await once(jest, 'exit')) as [number | null];
  process.exitCode = code ?? 1;
}

void main();
