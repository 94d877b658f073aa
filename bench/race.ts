import assert from 'node:assert/strict';
import type { Database } from './databases';
import { startWorker, type Worker } from './harness';
import { httpClient } from './http-client';
import { type Load, load } from './load';
import { options } from './options';
import { FAILURE, failureOf, loadWorkload, type Workload } from './workload';

/** More than a pool has connections, so that all are open before the first round. */
const WARM_UP_CALLERS = 16;
const WARM_UP_LOAD_MS = 100;
const WARM_UP_TURNS = 20;

export interface Runner {
  worker: Worker;
  load(callers: number, milliseconds: number): Promise<Load>;
  fail(): Promise<string>;
}

/** Contenders in their own processes, and the count of what they should have stored. */
export class Race implements AsyncDisposable {
  readonly #workers: Worker[] = [];
  readonly #workload: Workload;
  #operations = 0;

  constructor(
    private readonly name: string,
    private readonly databases: Database[],
  ) {
    this.#workload = loadWorkload(name);
  }

  /** Starts the contenders on fresh tables, warms them up, and proves that each both commits and rolls back. */
  async open(contenders: string[], addresses: string[]): Promise<Runner[]> {
    for (const database of this.databases) await database.query(this.#workload.tables.create);
    const runners = await Promise.all(contenders.map((it) => this.#start(it, addresses)));
    for (const [i, runner] of runners.entries()) {
      await runner.load(WARM_UP_CALLERS, WARM_UP_LOAD_MS);
      await this.check(`${contenders[i]} did not store what it was counted for`);
      if (this.#workload.autocommits) continue;
      // Work that slipped out of its transaction would be stored too, and sooner.
      assert.equal(await runner.fail(), FAILURE);
      await this.check(`${contenders[i]} did not roll back`);
    }
    // In turns, so that none has been idle for longer than the others when the rounds begin.
    const turn = Math.ceil(options.warmUp / WARM_UP_TURNS);
    for (let done = 0; done < options.warmUp; done += turn)
      for (const runner of runners)
        for (let left = turn; left > 0;) left -= (await runner.load(WARM_UP_CALLERS, WARM_UP_LOAD_MS)).count;
    return runners;
  }

  async #start(contender: string, addresses: string[]): Promise<Runner> {
    // V8 would take a process that waits for its turn to be idle, and shrink its heap.
    const worker = startWorker(['--no-memory-reducer']);
    this.#workers.push(worker);
    const port = await worker.ask('open', this.name, contender, addresses);
    // Requests come from this process, so that a server's hooks do not slow its client.
    const request = port === undefined ? undefined : httpClient(port);
    return {
      worker,
      load: async (...args) => {
        const result = await (request ? load(request, ...args) : worker.ask('load', ...args));
        this.#operations += result.count;
        return result;
      },
      fail: () => (request ? failureOf(request) : worker.ask('fail')),
    };
  }

  async check(problem = 'A contender did not store what it was counted for'): Promise<void> {
    const rows = await Promise.all(this.databases.map((it) => it.query(this.#workload.tables.count)));
    for (const table of Object.keys(rows[0]!)) {
      const stored = rows.reduce((sum, row) => sum + Number(row![table]), 0);
      assert.equal(stored, this.#operations, `${problem}: ${table} has ${stored} of ${this.#operations}.`);
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#workers.map((it) => it[Symbol.asyncDispose]()));
  }
}
