import { parseArgs } from 'node:util';
import { MAX_CALLERS } from './tables';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    link: { type: 'string' },
    callers: { type: 'string', default: '1,16' },
    seconds: { type: 'string', default: '15' },
    'warm-up': { type: 'string', default: '20000' },
    profile: { type: 'string' },
    chart: { type: 'boolean', default: false },
  },
});

export const options = {
  sections: positionals,
  /** Measures on this link alone. */
  link: values.link,
  callers: values.callers.split(',').map(Number),
  /** How long one link and count of callers may take to bring the control within its tolerance. */
  seconds: Number(values.seconds),
  /** Operations for each contender before it is measured. V8 needs over ten thousand to optimize one. */
  warmUp: Number(values['warm-up']),
  /** The name of a contender to run alone, under the CPU profiler. */
  profile: values.profile,
  /** Redraws docs/throughput.svg. */
  chart: values.chart,
};

if (![undefined, 'loopback', '1ms'].includes(options.link))
  throw new RangeError('--link is loopback or 1ms.');
if (!options.callers.every((it) => Number.isInteger(it) && it >= 1 && it <= MAX_CALLERS))
  throw new RangeError(`--callers is a list of counts from 1 to ${MAX_CALLERS}, such as 1,16.`);
if (!(options.seconds > 0)) throw new RangeError('--seconds is a positive number.');
if (!Number.isInteger(options.warmUp) || options.warmUp < 0)
  throw new RangeError('--warm-up is a count of operations.');
