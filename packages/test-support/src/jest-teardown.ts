import fs from 'node:fs';
import type { PostgresServer } from './postgres-server';

export default async function teardown(): Promise<void> {
  fs.rmSync(process.env.BUILT_PACKAGE!, { recursive: true });
  await (Reflect.get(globalThis, 'postgresServer') as PostgresServer).stop();
}
