// The package as users get it, for tests that run programs of their own.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import ts from 'typescript';

const root = path.join(__dirname, '../../..');

/** Compiles the source as the build does, without its type check, and gives the folder. */
export function buildPackage(): string {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'transaction-scope-built-'));
  const compilerOptions = { target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.CommonJS };
  const packages = path.join(root, 'packages');
  for (const file of fs.readdirSync(packages, { recursive: true, encoding: 'utf8' })) {
    if (!/^(?!test-support)[\w-]+[\\/]src[\\/].*\.ts$/.test(file)) continue;
    const target = path.join(folder, 'dist', file.replace(/ts$/, 'js'));
    const source = fs.readFileSync(path.join(packages, file), 'utf8');
    fs.mkdirSync(path.dirname(target), { recursive: true });
    fs.writeFileSync(target, ts.transpileModule(source, { compilerOptions }).outputText);
  }
  fs.copyFileSync(path.join(root, 'package.json'), path.join(folder, 'package.json'));
  return folder;
}

/** Installs a copy in `folder`, beside links to the named packages of this repository. Gives its path. */
export function installPackage(folder: string, ...others: string[]): string {
  const modules = path.join(folder, 'node_modules');
  const installed = path.join(modules, 'transaction-scope');
  fs.cpSync(process.env.BUILT_PACKAGE!, installed, { recursive: true });
  for (const name of others)
    fs.symlinkSync(path.join(root, 'node_modules', name), path.join(modules, name), 'junction');
  return installed;
}
