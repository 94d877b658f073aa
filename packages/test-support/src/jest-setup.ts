import { startPostgresServer } from './postgres-server';

export default async function setup(): Promise<void> {
  const server = await startPostgresServer();
  process.env.TEST_POSTGRES_URL ??= server.url;
  Reflect.set(globalThis, 'postgresServer', server);
}
