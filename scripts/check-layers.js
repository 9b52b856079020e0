// Checks that imports run down the table of layers, and that no folder is crowded. The linter finds circles.
// Usage: node scripts/check-layers.js [ROOT]
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

/** From the top down. A folder imports only those of later lines. */
const LAYERS = [
  'src/cli',
  'src/index.ts',
  'src/library',
  'src/volume',
  'src/transfer',
  'src/files',
  'mount',
  'src/upkeep',
  'src/shares',
  'src/replica',
  'src/stripes',
  'src/plan',
  'src/scar src/secrets',
  'src/pool src/home src/chunks',
  'src/keylist src/reports.ts',
  'src/guards src/codec',
  'src/errors.ts src/job.ts src/turns.ts src/world.ts',
  'stores',
].map((line) => line.split(' '));

/** What only these may import, whatever the layers allow. */
const RESERVED = [
  [/^better-sqlite3/, /^src\/keylist\//],
  [/^mount\/(?!filesystem|errno)/, /^(mount|src\/cli)\//],
  [/^src\/(upkeep|shares|replica|pool|stripes\/\w+)\//, /^(?!src\/files\/(?!storage))/],
  [/^node:(fs|net|http|child_process)/, /^(?!src\/codec\/)/],
  [/^(src|stores)\//, /^(?!mount\/)/],
];

const MAX_FILES = 18;
const MAY_BE_CROWDED = 'src/cli/commands';

function placeOf(path) {
  const isIn = (folder) => path === folder || path.startsWith(`${folder}/`);
  const layer = LAYERS.findIndex((folders) => folders.some(isIn));
  return { layer, folder: LAYERS[layer]?.find(isIn) };
}

function* problemsOf(path) {
  const from = placeOf(path);
  if (!from.folder) yield `${path} is in no layer of scripts/check-layers.js`;
  for (const [, name] of readFileSync(path, 'utf8').matchAll(/(?:\bfrom |\bimport[ (])'([^']+)'/g)) {
    const isOurs = name.startsWith('.');
    const target = isOurs ? join(dirname(path), name).replace(/\.js$/, '.ts') : name;
    const to = placeOf(target);
    const goesUp = isOurs && to.folder !== from.folder && to.layer <= from.layer;
    if (goesUp || RESERVED.some(([what, who]) => what.test(target) && !who.test(path)))
      yield `${path} may not import ${target}`;
  }
}

process.chdir(process.argv[2] ?? join(import.meta.dirname, '..'));
const sources = ['src', 'mount', 'stores']
  .flatMap((top) => readdirSync(top, { recursive: true }).map((name) => join(top, name)))
  .filter((path) => /\.(c?ts|c|h)$/.test(path));
const problems = sources.filter((path) => path.endsWith('ts')).flatMap((path) => [...problemsOf(path)]);
for (const folder of new Set(sources.map(dirname))) {
  const count = sources.filter((path) => dirname(path) === folder).length;
  if (count > MAX_FILES && folder !== MAY_BE_CROWDED) problems.push(`${folder} has ${count} source files; split it`);
}
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
