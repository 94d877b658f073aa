import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

const GENERATED = ['node_modules', '.next'];

/** Copies `sources` into one folder that is removed on exit, so that the checkout stays clean. */
export function temporaryProject(...sources: string[]): string {
  const project = fs.mkdtempSync(path.join(os.tmpdir(), 'transaction-scope-project-'));
  process.on('exit', () => fs.rmSync(project, { recursive: true, force: true, maxRetries: 5 }));
  const filter = (file: string): boolean => !GENERATED.includes(path.basename(file));
  for (const source of sources) fs.cpSync(source, project, { recursive: true, filter });
  return project;
}

/** Builds the package, and gives the path of its tarball. */
export function pack(destination: string): string {
  execFileSync('npm', ['pack', '--silent', '--pack-destination', destination], { stdio: 'inherit' });
  return path.join(
    destination,
    fs.readdirSync(destination).find((it) => it.endsWith('.tgz'))!,
  );
}

export function install(project: string, ...packages: string[]): void {
  const quick = ['--ignore-scripts', '--no-audit', '--no-fund', '--no-update-notifier', '--prefer-offline'];
  execFileSync('npm', ['install', '--prefix', project, '--include=dev', ...quick, ...packages], {
    cwd: project,
    stdio: 'inherit',
  });
}
