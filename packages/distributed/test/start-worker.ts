import { spawn } from 'node:child_process';
import { once } from 'node:events';
import path from 'node:path';
import { buildSync } from 'esbuild';

let outfile;

/** Bundled once, so that each start is quick. */
export function startWorker(...args) {
  if (!outfile) {
    outfile = path.join(__dirname, `../../../node_modules/.cache/distributed-worker.cjs`);
    buildSync({
      entryPoints: [path.join(__dirname, 'worker.ts')],
      bundle: true,
      platform: 'node',
      target: 'es2022',
      external: ['pg', 'mssql'],
      logOverride: { 'commonjs-variable-in-esm': 'silent' },
      outfile,
    });
  }
  const child = spawn(process.execPath, [outfile, ...args.map(String)], {
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  let text = '';
  child.stdout.on('data', (chunk) => (text += chunk));
  return { child, output: once(child, 'close').then(() => text) };
}
