/** `backup` and `export` beside restic and borg, each with its defaults. */
import { mkdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { bash, dropCaches, median, printTable, run, seconds } from './measure.js';

const BIN = fileURLToPath(new URL('../../dist/src/cli/bin.cjs', import.meta.url));
const PASSPHRASE = 'a benchmark needs no secret';
const TICKS_PER_S = 100;
const STEPS = { first: 'first backup', second: 'second, nothing changed', restore: 'full restore' };
const RIVALS = ['restic', 'borg'];

/** Scripts that run in an empty folder, with the tree as $1. The restored tree is to be `out/tree`. */
const TOOLS = {
  scarfs: {
    init: 'scarfs init -k 3 a b c d e',
    first: 'scarfs backup "$1"',
    second: 'scarfs backup "$1"',
    restore: 'scarfs export .snapshots/latest out',
  },
  restic: {
    init: 'restic init',
    first: 'cd "$1/.."; restic backup tree',
    second: 'cd "$1/.."; restic backup tree',
    restore: 'restic restore latest --target out',
  },
  borg: {
    init: 'borg init --encryption repokey',
    first: 'cd "$1/.."; borg create ::first tree',
    second: 'cd "$1/.."; borg create ::second tree',
    restore: 'mkdir out; cd out; borg extract ::second',
  },
};

/** Of all children that have ended. */
function processorSeconds() {
  const fields = readFileSync('/proc/self/stat', 'utf8').split(') ')[1].split(' ');
  return (Number(fields[13]) + Number(fields[14])) / TICKS_PER_S;
}

async function runOnce(scripts, folder, tree) {
  mkdirSync(folder);
  const env = {
    ...{ NODE: process.execPath, BIN, FOLDER: folder, PASSPHRASE, XDG_STATE_HOME: join(folder, 'state') },
    ...{ SCARFS_HOME: join(folder, 'home'), SCARFS_PASSPHRASE_FILE: join(folder, 'passphrase') },
    ...{
      RESTIC_REPOSITORY: join(folder, 'data'),
      RESTIC_CACHE_DIR: join(folder, 'cache'),
      RESTIC_PASSWORD: PASSPHRASE,
    },
    ...{ BORG_REPO: join(folder, 'data'), BORG_BASE_DIR: join(folder, 'cache'), BORG_PASSPHRASE: PASSPHRASE },
  };
  const scarfs = `scarfs() { "$NODE" ${process.env.SCARFS_BENCH_NODE_FLAGS ?? ''} "$BIN" "$@"; }`;
  const shell = (script) => run(bash(`${scarfs}; cd "$FOLDER"; ${script}`, tree), { env, limitS: 3600 });
  try {
    await shell(`echo "$PASSPHRASE" >passphrase; ${scripts.init}`);
    const taken = {};
    for (const step of Object.keys(STEPS)) {
      await dropCaches();
      const beforeS = processorSeconds();
      const wallS = await seconds(() => shell(`${scripts[step]}; sync --file-system "$FOLDER"`));
      taken[step] = { wallS, processorS: processorSeconds() - beforeS };
    }
    await shell('diff -rq --no-dereference "$1" out/tree >&2');
    return taken;
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** The tools take turns, each step starts with cold caches, and each restored tree is compared with its source. */
export async function backup({ medium, folder, runs, tree: original }) {
  const tree = join(folder, 'tree');
  await run(['cp', '-aH', original, tree]);
  const size = await run(
    bash('echo "$(find "$1" ! -type d | wc -l) files, $(du -s --apparent-size --si "$1" | cut -f1)B"', tree),
  );
  const results = Object.fromEntries(Object.keys(TOOLS).map((name) => [name, []]));
  for (let round = 1; round <= runs; round++) {
    for (const [name, scripts] of Object.entries(TOOLS)) {
      console.error(`${medium}, run ${round} of ${runs}: ${name}`);
      results[name].push(await runOnce(scripts, join(folder, name), tree));
    }
  }
  rmSync(tree, { recursive: true });
  for (const [field, title] of Object.entries({ wallS: 'Seconds', processorS: 'Seconds of processor time' })) {
    const rows = Object.entries(STEPS).map(([step, label]) => {
      const of = (name) => median(results[name].map((taken) => taken[step][field]));
      const speedUp = Math.min(...RIVALS.map(of)) / of('scarfs');
      return [label, ...Object.keys(TOOLS).map((name) => of(name).toFixed(2)), `${speedUp.toFixed(2)}×`];
    });
    printTable(
      `${title} on ${medium} for ${original} (${size.trim()}), medians of ${runs}`,
      ['step', ...Object.keys(TOOLS), 'against the faster'],
      rows,
    );
  }
}
