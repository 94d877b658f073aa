import pg from 'pg';
import { enlist } from 'transaction-scope/pg';

function createPool(): pg.Pool {
  const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
  // With AUTO_ENLIST, instrumentation.ts has enlisted every pool already.
  return process.env.AUTO_ENLIST ? pool : enlist(pool);
}

// Next.js runs this file once for each bundle, and again after an edit.
const globals = globalThis as { pool?: pg.Pool };
export const pool = (globals.pool ??= createPool());
