import { randomBytes } from 'node:crypto';
import pg from 'pg';

/** Gives the URL of a new database on the test run's server. */
export async function createDatabase(): Promise<string> {
  const url = new URL(process.env.TEST_POSTGRES_URL!);
  const name = `test_${randomBytes(6).toString('hex')}`;
  const admin = new pg.Client(url.href);
  await admin.connect();
  await admin.query(`CREATE DATABASE ${name}`);
  await admin.end();
  url.pathname = name;
  return url.href;
}
