// What goes wrong in the soak: connections all the time, and now and then the whole server.
import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../../../test-support/src/postgres-cluster';
import { COMMIT } from '../../../test-support/src/tcp-proxy';
import { random } from './transfer';

const FAULT_INTERVAL_MS = 60;
/** Long enough for a scope whose connection was cut to ask for the outcome. */
const UNREPLICATED_MS = 300;
const WAITING = "pg_stat_activity WHERE wait_event = 'SyncRep' AND query = 'COMMIT'";

export class Faults {
  /** How often each kind has happened. */
  counts = {
    'socket cut': 0,
    'backend terminated': 0,
    'cut before COMMIT': 0,
    'cut after COMMIT': 0,
    crash: 0,
    'backend crash': 0,
    failover: 0,
    'failover with commits lost': 0,
  };
  /** Settles when the server is in service. */
  recovered = Promise.resolve();
  #cluster;
  #isOver;
  #latest = { kind: undefined, ended: -Infinity };
  #turn = 0;
  #terminating;

  constructor(cluster, isOver) {
    this.#cluster = cluster;
    this.#isOver = isOver;
  }

  /** The kind of outage that has been under way at some time since `moment`, if any. */
  since(moment) {
    return this.#latest.ended >= moment ? this.#latest.kind : undefined;
  }

  async keepCutting() {
    const { proxy } = this.#cluster;
    for (let turn = 0; !this.#isOver(); turn++) {
      await sleep(FAULT_INTERVAL_MS);
      if (this.since(Infinity)) continue;
      if (turn % 3 === 0) {
        proxy.cut(random());
        this.counts['socket cut']++;
      } else if (turn % 3 === 1) {
        const when = random() < 0.5 ? 'before' : 'after';
        proxy.trap = { match: COMMIT, when, spring: async () => void this.counts[`cut ${when} COMMIT`]++ };
      } else {
        this.#terminating = this.#cluster.query(`SELECT pg_terminate_backend(pid) FROM
          (SELECT pid FROM pg_stat_activity WHERE application_name = 'soak' ORDER BY random() LIMIT 1) victim`);
        const { length } = await this.#terminating;
        this.counts['backend terminated'] += length;
      }
    }
    if (!this.since(Infinity)) proxy.trap = undefined;
  }

  /** Causes the next kind of outage, and resolves when the server has a standby again. */
  async causeOutage() {
    const cluster = this.#cluster;
    const outages = Object.entries({
      crash: () => this.#atCommit(() => cluster.crashAndRestart()),
      failover: () => this.#atCommit(() => cluster.failOver()),
      'backend crash': () => this.#atCommit(() => cluster.crashBackend()),
      'failover with commits lost': () => this.#loseCommits(),
    });
    const [kind, cause] = outages[this.#turn++ % outages.length];
    this.#latest = { kind, ended: Infinity };
    await this.#terminating;
    await cause();
    this.#latest.ended = performance.now();
    this.counts[kind]++;
    await cluster.ensureStandby();
  }

  /** Holds back the answer to a COMMIT, so that the outage is sure to leave something in doubt. */
  async #atCommit(strike) {
    let isHeld = false;
    const spring = () => ((isHeld = true), until(() => !this.since(Infinity)));
    const { proxy } = this.#cluster;
    const trap = { match: COMMIT, when: 'after', spring };
    // Set again and again, since it is used up by a COMMIT whose connection goes before the answer.
    await until(() => ((proxy.trap = isHeld ? undefined : trap), isHeld || this.#isOver()));
    await (this.recovered = strike());
  }

  /** Has commits reach the primary alone, and cancels one and cuts the rest off, before the primary goes. */
  async #loseCommits() {
    const cluster = this.#cluster;
    await cluster.stopReplication();
    await until(async () => this.#isOver() || (await cluster.query(`SELECT FROM ${WAITING}`)).length);
    await cluster.query(`SELECT pg_cancel_backend(pid) FROM (SELECT pid FROM ${WAITING} LIMIT 1) victim`);
    await sleep(FAULT_INTERVAL_MS);
    cluster.proxy.cutAll();
    await sleep(UNREPLICATED_MS);
    await (this.recovered = cluster.failOver());
  }
}
