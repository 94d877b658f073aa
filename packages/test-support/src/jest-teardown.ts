import type { PostgresServer } from './postgres-server';

export default async function teardown(): Promise<void> {
  await (Reflect.get(globalThis, 'postgresServer') as PostgresServer).stop();
}
