import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';

for (const entry of readdirSync('examples', { withFileTypes: true }).filter((it) => it.isDirectory())) {
  console.log(`\n== ${entry.name}`);
  execFileSync(process.execPath, ['--import', 'tsx', `examples/${entry.name}/main.ts`], { stdio: 'inherit' });
}
