// npm run soak:programs [count] [first seed] [faults to stop at]
import { startPostgresServer } from '../../../test-support/src/postgres-server';
import { search } from './search';

const [count = 100_000, seed = 1, maxFaults = 1] = process.argv.slice(2).map(Number);

async function main() {
  if (![count, seed, maxFaults].every((it) => Number.isInteger(it) && it > 0))
    throw new TypeError('The count, the seed and the number of faults must be positive integers.');
  const server = await startPostgresServer();
  const startedAt = performance.now();
  const rate = (done: number) =>
    `${done} programs, ${Math.round((done * 1000) / (performance.now() - startedAt))} a second`;
  const onProgress = (done: number) => void (done % 5000 === 0 && console.log(rate(done)));
  const { programs, outcomes, faults } = await search(server.url, {
    seeds: Array.from({ length: count }, (_, i) => seed + i),
    maxFaults,
    lanes: 3,
    onProgress,
    onFault: (report) => console.error(`\n${report}\n`),
  });
  console.log(`${rate(programs)}, ${faults.length} with faults. Their transactions:`, outcomes);
  await server.stop();
  process.exit(faults.length > 0 ? 1 : 0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
