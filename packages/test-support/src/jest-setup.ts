import { buildPackage } from './built-package';
import { startPostgresServer } from './postgres-server';
import { generatePrismaClient } from './prisma-client';

export default async function setup(): Promise<void> {
  generatePrismaClient();
  process.env.BUILT_PACKAGE = buildPackage();
  const server = await startPostgresServer();
  process.env.TEST_POSTGRES_URL ??= server.url;
  Reflect.set(globalThis, 'postgresServer', server);
}
