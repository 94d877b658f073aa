// An ESLint rule: no file may come back to itself through imports that exist at run time.
import fs from 'node:fs';
import path from 'node:path';
import ts from 'typescript';

const cache = new Map();

function isTypeOnly(statement) {
  const clause = statement.importClause ?? statement;
  const names = (clause.namedBindings ?? clause.exportClause)?.elements;
  return clause.isTypeOnly || (!clause.name && names?.length > 0 && names.every((it) => it.isTypeOnly));
}

function importsOf(file) {
  if (!cache.has(file)) {
    const { statements } = ts.createSourceFile(file, fs.readFileSync(file, 'utf8'), ts.ScriptTarget.Latest);
    const targets = statements
      .filter((it) => it.moduleSpecifier?.text.startsWith('.') && !isTypeOnly(it))
      .map((it) => path.resolve(path.dirname(file), it.moduleSpecifier.text));
    cache.set(
      file,
      targets.flatMap((it) => [`${it}.ts`, path.join(it, 'index.ts')].filter(fs.existsSync)),
    );
  }
  return cache.get(file);
}

function wayBack(start, file = start, seen = new Set()) {
  for (const next of importsOf(file)) {
    if (next === start) return [next];
    const rest = !seen.has(next) && wayBack(start, next, seen.add(next));
    if (rest) return [next, ...rest];
  }
  return undefined;
}

export default {
  create: (context) => ({
    Program(node) {
      const names = wayBack(context.filename)?.map((it) => path.relative(context.cwd, it));
      if (names) context.report({ node, message: `Import circle: ${names.join(' -> ')}` });
    },
  }),
};
