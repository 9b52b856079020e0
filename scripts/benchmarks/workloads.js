import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { bash, dropCaches, MIB, run, seconds } from './measure.js';

export const LARGE_BYTES = 512 * MIB;
const RANDOM_IO = fileURLToPath(new URL('random-io.js', import.meta.url));

export const randomIo = (...args) => [process.execPath, RANDOM_IO, ...args.map(String)];
export const copyIn = (from, to) => ['dd', `if=${from}`, `of=${to}`, 'bs=1M', 'status=none'];
export const readOut = (path) => copyIn(path, '/dev/null');

/** The inputs lie in memory, so that reading them costs every contender the same. */
export async function prepareInputs(folder) {
  const inputs = { large: join(folder, 'large'), tree: join(folder, 'tree.tar'), sql: join(folder, 'commits.sql') };
  await run(
    bash(
      'head -c "$1" /dev/urandom >"$2"; tar -C /usr -cf "$3" include',
      String(LARGE_BYTES),
      inputs.large,
      inputs.tree,
    ),
  );
  const inserts = Array.from({ length: 1000 }, (_, row) => `INSERT INTO t VALUES (${row}, randomblob(100));\n`);
  writeFileSync(inputs.sql, `CREATE TABLE t (id INTEGER PRIMARY KEY, body BLOB);\n${inserts.join('')}`);
  return inputs;
}

/** In the order they run in. `floors` say how many times as fast as the faster of gocryptfs and securefs scarfs must be. */
export const WORKLOADS = [
  {
    name: 'write',
    title: 'write 512 MiB',
    floors: { tmpfs: 1, disk: 1 },
    writes: true,
    command: (at, { large }) => copyIn(large, `${at}/large`),
  },
  {
    name: 'read',
    title: 'read it',
    floors: { tmpfs: 1.1, disk: 1.5 },
    needs: 'write',
    command: (at) => readOut(`${at}/large`),
    check: (at, { large }) => ['cmp', large, `${at}/large`],
  },
  {
    name: 'random-read',
    title: '2,000 random 4 KiB reads',
    floors: { tmpfs: 0.5, disk: 0.4 },
    needs: 'write',
    command: (at) => randomIo('read', `${at}/large`, 2000),
  },
  {
    name: 'untar',
    title: 'untar /usr/include',
    floors: { tmpfs: 1.5, disk: 1.5 },
    writes: true,
    command: (at, { tree }) => ['tar', '-C', at, '-xf', tree],
  },
  {
    name: 'list',
    title: '`ls -lR` of it',
    floors: { tmpfs: 1.25, disk: 1.35 },
    needs: 'untar',
    command: (at) => bash('ls -lR "$1/include" >/dev/null', at),
  },
  {
    name: 'read-all',
    title: 'read every file',
    floors: { tmpfs: 1.5, disk: 1.75 },
    needs: 'untar',
    command: (at) => bash('find "$1/include" -type f -exec cat {} + >/dev/null', at),
    check: (at) => ['diff', '-r', '--no-dereference', '/usr/include', `${at}/include`],
  },
  {
    name: 'sqlite',
    title: '1,000 SQLite commits',
    floors: { tmpfs: 0.8, disk: 1 },
    writes: true,
    command: (at, { sql }) => bash('sqlite3 -bail "$1/db" <"$2"', at, sql),
  },
  {
    name: 'remove',
    title: '`rm -rf` the tree',
    floors: { tmpfs: 1.1, disk: 2 },
    needs: 'untar',
    writes: true,
    command: (at) => ['rm', '-rf', `${at}/include`],
  },
  // Last, because scarfs would put the file back in order during whatever came next.
  {
    name: 'random-write',
    title: '20,000 random 4 KiB writes, fsync',
    floors: { tmpfs: 1, disk: 2 },
    needs: 'write',
    writes: true,
    command: (at) => randomIo('write', `${at}/large`, 20_000),
  },
];

/** Dropping the caches also drops the programs that the workloads run. */
async function warmTools() {
  await run(
    bash(
      'for tool in dd tar ls find cat rm sqlite3 umount sync "$1"; do "$tool" --version; done; "$1" -e 0',
      process.execPath,
    ),
  );
}

/**
 * A virtual machine hands free memory back to its host, and touching it again costs several times a copy. Without this, a
 * contender's time depends on how much the step before it happened to free.
 */
async function warmMemory() {
  await run(['dd', 'if=/dev/zero', `of=/dev/shm/scarfs-warm-${process.pid}`, 'bs=1M', 'count=2048', 'status=none']);
  rmSync(`/dev/shm/scarfs-warm-${process.pid}`);
}

export async function mountCold(contender, ...flags) {
  await dropCaches();
  await contender.mount(...flags);
  await warmTools();
  await warmMemory();
}

/** On a fresh mount with cold caches and nothing pending. A workload that writes is timed until all is on the disk. */
export async function timeWorkload(contender, { command, writes, check }, inputs, limitS = 180) {
  await mountCold(contender);
  const taken = await seconds(async () => {
    await run(command(contender.mountPoint, inputs), { limitS });
    if (writes) await contender.unmount();
  });
  if (writes) return taken;
  if (check) await run(check(contender.mountPoint, inputs), { limitS });
  await contender.unmount();
  await contender.settle();
  return taken;
}
