/** The room that backups take, beside restic and borg. */
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { SeededRandom } from '../../test/support/seeded-random.js';
import { bash, printTable, run } from './measure.js';

const BIN = fileURLToPath(new URL('../../dist/src/cli/bin.cjs', import.meta.url));
const PASSPHRASE = 'a benchmark needs no secret';
const MIB = 1024 * 1024;
const ORDERS = 600_000;

/** Each night changes a few hundred recent orders and a few old ones, and adds some. */
function dumpOf(night) {
  const random = new SeededRandom('orders');
  const rowOf = (id, source = random) =>
    `INSERT INTO orders VALUES(${id},${source.below(90_000)},'${['new', 'paid', 'sent', 'done'][source.below(4)]}',${source.below(50_000) / 100},'2026-0${1 + source.below(9)}-${10 + source.below(19)}');\n`;
  const rows = Array.from({ length: ORDERS + 2000 * night }, (_, id) => rowOf(id));
  for (let earlier = 1; earlier <= night; earlier++) {
    const changes = new SeededRandom(earlier);
    for (let count = 0; count < 320; count++) {
      const id = count < 20 ? changes.below(ORDERS) : ORDERS - 1 - changes.below(10_000);
      rows[id] = rowOf(id, changes);
    }
  }
  return rows.join('');
}

const shell = (script, ...values) => run(bash(script, ...values), { limitS: 3600 });

/** Each function makes `tree` what it is on that night, counted from 0. */
const WORKLOADS = {
  '/usr/include': [1, (tree) => shell('cp -a /usr/include "$1"', tree)],
  'three large programs': [
    1,
    (tree) => shell('cp -L "$(command -v restic)" "$(command -v rclone)" "$(gcc -print-prog-name=cc1)" "$1"', tree),
  ],
  'five nights of one tar file, ten members growing': [
    5,
    (tree, night) =>
      shell(
        `cd "$1/.."; [ "$2" != 0 ] || cp -a /usr/include members
         for file in $(find members -type f | sort | awk "NR % 700 == 100 * $2" | head -10); do seq 500 >>"$file"; done
         tar c --sort=name -f "$1/all.tar" members`,
        tree,
        `${night}`,
      ),
  ],
  '100 MiB of photos, their folder renamed': [
    2,
    (tree, night) =>
      shell(
        night === 0
          ? 'mkdir "$1/new"; for i in $(seq 25); do head -c 4M /dev/urandom >"$1/new/$i.jpg"; done'
          : 'mv "$1/new" "$1/holiday"',
        tree,
      ),
  ],
  'five nights of a database dump': [5, (tree, night) => writeFileSync(join(tree, 'dump.sql'), dumpOf(night))],
};

const SCARFS = {
  share: 3 / 5,
  init: `scarfs init --kdf-memory 8K --kdf-passes 1 -k 3 data/{a,b,c,d,e}; mkdir drive`,
  night: `scarfs mount drive --rekey off; trap 'scarfs unmount drive' EXIT
          rsync -a --delete "$1/" drive/; scarfs snapshot create "night-$2"`,
  check: 'scarfs export / out; diff -rq --no-dereference "$1" out >&2',
};

/** Scripts that run in an empty folder, with the tree as $1 and the night as $2. `share` takes the parity off. */
const TOOLS = {
  scarfs: SCARFS,
  'scarfs, 64K': { ...SCARFS, init: SCARFS.init.replace('-k 3', '-k 3 --unit-size 64K') },
  restic: { share: 1, init: 'restic init', night: 'restic backup "$1"' },
  'borg, zstd': {
    share: 1,
    init: 'borg init --encryption repokey',
    night: 'borg create --compression zstd "::$2" "$1"',
  },
};

function runIn(folder, script, ...values) {
  const env = {
    ...{ NODE: process.execPath, BIN, FOLDER: folder, XDG_STATE_HOME: join(folder, 'state') },
    ...{ SCARFS_HOME: join(folder, 'home'), SCARFS_PASSPHRASE_FILE: join(folder, 'passphrase') },
    ...{
      RESTIC_REPOSITORY: join(folder, 'data'),
      RESTIC_CACHE_DIR: join(folder, 'cache'),
      RESTIC_PASSWORD: PASSPHRASE,
    },
    ...{ BORG_REPO: join(folder, 'data'), BORG_BASE_DIR: join(folder, 'cache'), BORG_PASSPHRASE: PASSPHRASE },
  };
  return run(bash(`scarfs() { "$NODE" "$BIN" "$@"; }; cd "$FOLDER"; ${script}`, ...values), { env, limitS: 3600 });
}

async function measure(root, nights, prepare) {
  const tree = join(root, 'tree');
  mkdirSync(tree, { recursive: true });
  const tools = Object.values(TOOLS).map((tool, index) => ({ ...tool, folder: join(root, `${index}`) }));
  for (const { folder, init } of tools) {
    mkdirSync(folder);
    writeFileSync(join(folder, 'passphrase'), PASSPHRASE);
    await runIn(folder, init);
  }
  for (let night = 0; night < nights; night++) {
    await prepare(tree, night);
    for (const tool of tools) await runIn(tool.folder, tool.night, tree, `${night}`);
  }
  const sizes = [];
  for (const { folder, share, check = ':' } of tools) {
    const listed = await runIn(folder, 'find data -type f -printf "%s\\n"');
    sizes.push((share * listed.split('\n').reduce((sum, size) => sum + Number(size), 0)) / MIB);
    await runIn(folder, check, tree);
  }
  const { storedBytes } = JSON.parse(await runIn(tools[0].folder, 'scarfs space --json'));
  return [...sizes, storedBytes / MIB];
}

export async function space({ folder }) {
  const rows = [];
  for (const [name, [nights, prepare]] of Object.entries(WORKLOADS)) {
    console.error(name);
    const root = join(folder, 'space');
    const [scarfs, small, restic, borg, content] = await measure(root, nights, prepare).finally(() =>
      rmSync(root, { recursive: true }),
    );
    rows.push([name, ...[scarfs, content, small, restic, borg, 1.25 * restic + 5].map((size) => size.toFixed(1))]);
  }
  printTable(
    "MiB stored, with scarfs's parity taken off",
    ['backup', 'scarfs', 'of that, content', 'with units of 64 KiB', 'restic', 'borg, zstd', 'aim'],
    rows,
  );
}
