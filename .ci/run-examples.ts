import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';

for (const entry of readdirSync('examples', { withFileTypes: true }).filter((it) => it.isDirectory())) {
  console.log(`\n== ${entry.name}`);
  const own = `examples/${entry.name}/tsconfig.json`;
  execFileSync(process.execPath, ['--import', 'tsx', `examples/${entry.name}/main.ts`], {
    env: { ...process.env, TSX_TSCONFIG_PATH: existsSync(own) ? own : 'tsconfig.json' },
    stdio: 'inherit',
  });
}
