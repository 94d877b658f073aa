// An ordinary data layer. It knows nothing of transactions.
import type pg from 'pg';

export class Accounts {
  readonly #pool: pg.Pool;

  constructor(pool: pg.Pool) {
    this.#pool = pool;
  }

  async add(name: string, amount: number): Promise<void> {
    await this.#pool.query('UPDATE accounts SET balance = balance + $2 WHERE name = $1', [name, amount]);
  }

  async balances(): Promise<Record<string, number>> {
    const { rows } = await this.#pool.query<[string, number]>({
      text: 'SELECT name, balance FROM accounts ORDER BY name',
      rowMode: 'array',
    });
    return Object.fromEntries(rows);
  }

  async audit(note: string): Promise<void> {
    await this.#pool.query('INSERT INTO audit (note) VALUES ($1)', [note]);
  }

  async auditNotes(): Promise<string[]> {
    return (await this.#pool.query<{ note: string }>('SELECT note FROM audit')).rows.map((row) => row.note);
  }
}
