import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';

for (const entry of readdirSync('examples', { withFileTypes: true }).filter((it) => it.isDirectory())) {
  console.log(`\n== ${entry.name}`);
  const own = `examples/${entry.name}/tsconfig.json`;
  // An application with dependencies of its own is installed and driven from outside.
  const isApplication = existsSync(`examples/${entry.name}/package.json`);
  const main = isApplication ? `.ci/run-${entry.name}.ts` : `examples/${entry.name}/main.ts`;
  execFileSync(process.execPath, ['--import', 'tsx', main], {
    env: { ...process.env, TSX_TSCONFIG_PATH: existsSync(own) && !isApplication ? own : 'tsconfig.json' },
    stdio: 'inherit',
  });
}
