import { spawn } from 'node:child_process';
import { once } from 'node:events';

/** Runs Jest with the project's configuration. If it fails, so will this process. */
export async function runJest(args: string[], env: NodeJS.ProcessEnv): Promise<void> {
  const jest = spawn(process.execPath, [require.resolve('jest/bin/jest'), ...args], {
    env: { ...process.env, ...env },
    stdio: 'inherit',
  });
  const [code] = (await once(jest, 'exit')) as [number | null];
  if (code !== 0) process.exitCode = 1;
}
