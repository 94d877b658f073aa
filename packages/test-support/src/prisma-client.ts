import { execFileSync } from 'node:child_process';
import path from 'node:path';

/** Generates the client that the Prisma tests use, into node_modules/.cache. */
export function generatePrismaClient(): void {
  const schema = path.join(__dirname, '../../prisma/test/schema.prisma');
  execFileSync(process.execPath, [require.resolve('prisma/build/index.js'), 'generate', '--schema', schema], {
    // Generating needs no schema engine, and naming any file as one keeps Prisma off the network.
    env: { ...process.env, PRISMA_SCHEMA_ENGINE_BINARY: process.execPath, CHECKPOINT_DISABLE: '1' },
    stdio: 'pipe',
  });
}
