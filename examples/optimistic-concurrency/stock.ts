// The service. It is the same over either database.
import { TransactionScope } from 'transaction-scope';

/** Runs a statement whose interpolated values travel as parameters. */
export type Sql = (
  text: TemplateStringsArray,
  ...values: number[]
) => Promise<{ rows: unknown[]; count: number }>;

export interface Stock {
  quantity: number;
  version: number;
}

export class StaleError extends Error {}

export async function readStock(sql: Sql): Promise<Stock> {
  return (await sql`SELECT quantity, version FROM stock`).rows[0] as Stock;
}

/** Records a sale, unless the stock has changed since it was `seen`. */
export async function sell(sql: Sql, seen: Stock, quantity: number): Promise<void> {
  await using scope = new TransactionScope();
  await sql`INSERT INTO sales VALUES (${quantity})`;
  const { count } =
    await sql`UPDATE stock SET quantity = ${seen.quantity - quantity}, version = version + 1 WHERE version = ${seen.version}`;
  if (count === 0) throw new StaleError('Someone else has changed the stock.');
  scope.complete();
}
