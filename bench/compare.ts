import { type Proxy, startProxy } from '../packages/test-support/src/tcp-proxy';
import type { Database } from './databases';
import { alternate, profile } from './harness';
import { options } from './options';
import { Race, type Runner } from './race';
import { estimate, paired } from './statistics';
import { loadWorkload, type Workload } from './workload';

export const TOLERANCE = 0.03;
/** Rounds come in batches, so that the control has few chances to pass by luck. */
const BATCH = 20;
/** An interval needs this many, whatever the time. */
const MIN_ROUNDS = 5;

interface Link {
  name: string;
  url: string;
  /** Long enough for about ten transactions in a row. */
  turnMs: number;
}

/** The measurements on one link with one count of callers. */
export interface Cell {
  link: string;
  callers: number;
  /** Operations per second, for each contender and round. The last is the control: the baseline in another process. */
  rates: number[][];
}

export interface Comparison {
  workload: Workload;
  cells: Cell[];
  /** For each contender and operation. Only the proxy can count them. */
  roundTrips?: number[];
}

/** Whether the whole interval of the control is within the tolerance. */
export function isSteady(rates: number[][]): boolean {
  const { low, high } = estimate(paired(rates.at(-1)!, rates[0]!));
  return low >= 1 - TOLERANCE && high <= 1 + TOLERANCE;
}

function measure(runners: Runner[], callers: number, { turnMs }: Link): Promise<number[][]> {
  const deadline = performance.now() + options.seconds * 1000;
  return alternate(
    runners.map((it) => async () => (await it.load(callers, turnMs)).perSecond),
    (rates) => {
      const rounds = rates[0]!.length;
      return performance.now() > deadline ? rounds >= MIN_ROUNDS : rounds % BATCH === 0 && isSteady(rates);
    },
  );
}

async function countRoundTrips(runners: Runner[], proxy: Proxy): Promise<number[]> {
  const counts = [];
  for (const runner of runners) {
    proxy.roundTrips = 0;
    const { count } = await runner.load(1, 100);
    counts.push(proxy.roundTrips / count);
  }
  return counts;
}

function linksOf(workload: Workload, url: string, proxy: Proxy): Link[] {
  const isLocal = /^(?:localhost|127\.)/.test(new URL(url).hostname);
  const direct = { name: isLocal ? 'loopback' : 'direct', url, turnMs: 40 };
  const delayed = {
    name: '+1 ms',
    url: Object.assign(new URL(proxy.url), { hostname: '127.0.0.1' }).href,
    turnMs: 100,
  };
  return [
    ...(options.link === '1ms' ? [] : [direct]),
    ...(options.link === 'loopback' || workload.loopbackOnly ? [] : [delayed]),
  ];
}

/** Races the contenders of a workload on each link. With `--profile`, it runs that contender alone and has no cells. */
export async function compare(name: string, ...databases: [Database, ...Database[]]): Promise<Comparison> {
  const workload = loadWorkload(name);
  const names = Object.keys(workload.contenders);
  if (options.profile && !names.includes(options.profile))
    throw new RangeError(`The contenders of ${name} are: ${names.join('; ')}.`);
  const field = options.profile ? [options.profile] : [...names, names[0]!];
  workload.prepare?.();
  await using proxy = await startProxy(databases[0].url);
  const comparison: Comparison = { workload, cells: [] };
  for (const link of linksOf(workload, databases[0].url, proxy)) {
    await using race = new Race(name, databases);
    const addresses = databases.map((it, i) => it.address(i === 0 ? link.url : it.url));
    // Without the delay, the warm-up gets further.
    proxy.delay = 0;
    const runners = await race.open(field, addresses);
    proxy.delay = 1;
    for (const callers of options.callers) {
      if (options.profile) {
        const work = async (): Promise<number> =>
          (await runners[0]!.load(callers, options.seconds * 1000)).count;
        await profile(runners[0]!.worker, `${name} ${options.profile} ${link.name} ${callers}`, work);
      } else
        comparison.cells.push({ link: link.name, callers, rates: await measure(runners, callers, link) });
    }
    if (link.url !== databases[0].url) comparison.roundTrips = await countRoundTrips(runners, proxy);
    await race.check();
  }
  return comparison;
}
