// Type-checks the manual's samples, follows its links, and checks that every public name has JSDoc.
import fs from 'node:fs';
import path from 'node:path';
import ts from 'typescript';
import { generatePrismaClient } from '../packages/test-support/src/prisma-client';

const SAMPLES = 'build/samples';
const pages = ['README.md', 'CONTRIBUTING.md', ...fs.readdirSync('docs').map((it) => `docs/${it}`)].filter(
  (it) => it.endsWith('.md'),
);
const read = (file: string): string => fs.readFileSync(file, 'utf8');

/** Each is named after its page and the line before its first. */
function writeSamples(): string[] {
  fs.rmSync(SAMPLES, { recursive: true, force: true });
  fs.mkdirSync(SAMPLES, { recursive: true });
  return pages.flatMap((page) =>
    [...read(page).matchAll(/^```ts\n(.*?)^```/gms)].map(({ 1: code, index, input }) => {
      const file = `${SAMPLES}/${path.basename(page, '.md')}-${input.slice(0, index).split('\n').length}.mts`;
      fs.writeFileSync(file, code!);
      return file;
    }),
  );
}

function* brokenLinks(): Generator<string> {
  const anchorOf = (heading: string): string =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .trim()
      .replaceAll(' ', '-');
  for (const page of pages) {
    for (const [link, target, anchor] of read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
      const file = target ? path.join(path.dirname(page), target) : page;
      if (!fs.existsSync(file) || (anchor && !read(file).match(/^#.*/gm)?.map(anchorOf).includes(anchor)))
        yield `${page}: ${link} leads nowhere`;
    }
  }
}

function* undocumented(program: ts.Program, entries: string[]): Generator<string> {
  const checker = program.getTypeChecker();
  const isPublic = (node: ts.Declaration): boolean =>
    !(
      ts.getCombinedModifierFlags(node) &
      (ts.ModifierFlags.NonPublicAccessibilityModifier | ts.ModifierFlags.Override)
    ) &&
    !ts.isTypeParameterDeclaration(node) &&
    ts.getNameOfDeclaration(node)?.getText().startsWith('#') === false;
  for (const entry of entries) {
    for (const exported of checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(entry)!)!,
    )) {
      const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
      const members = [...(symbol.members?.values() ?? []), ...(symbol.exports?.values() ?? [])];
      for (const it of [symbol, ...members.filter((member) => member.declarations?.some(isPublic))]) {
        if (it.getDocumentationComment(checker).length === 0)
          yield `${entry}: ${symbol.name}${it === symbol ? '' : `.${it.name}`} has no JSDoc`;
      }
    }
  }
}

generatePrismaClient();
const { options } = ts.parseJsonConfigFileContent(JSON.parse(read('tsconfig.json')), ts.sys, process.cwd());
options.paths!['@prisma/client'] = ['./node_modules/.cache/prisma-client/index.d.ts'];
const samples = writeSamples();
const entries = Object.values(
  (JSON.parse(read('package.json')) as { exports: Record<string, { types?: string }> }).exports,
).flatMap((it) => it.types?.replace('./dist', 'packages').replace('.d.ts', '.ts') ?? []);
const program = ts.createProgram([...samples, ...entries], options);
const host = { getCurrentDirectory: process.cwd, getCanonicalFileName: String, getNewLine: () => '' };
const problems = [
  ...samples
    .flatMap((it) => ts.getPreEmitDiagnostics(program, program.getSourceFile(it)))
    .map((it) => ts.formatDiagnostic(it, host)),
  ...brokenLinks(),
  ...undocumented(program, entries),
];
console.log(
  problems.join('\n') ||
    `${samples.length} samples, ${pages.length} pages and ${entries.length} entry points are in order.`,
);
if (problems.length > 0) process.exitCode = 1;
