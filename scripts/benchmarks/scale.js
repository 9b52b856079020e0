import { createCipheriv, randomBytes } from 'node:crypto';
import { closeSync, openSync, rmSync, statSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { openVolume } from '../../dist/src/volume/open.js';
import { PASSPHRASE, Scarfs, using } from './contenders.js';
import { MIB, median, peakMemoryBytes, printTable, run, seconds } from './measure.js';

const MANY_FILES = fileURLToPath(new URL('many-files.js', import.meta.url));
const HOUR = { limitS: 3600 };
const megabytes = (bytes) => Math.round(bytes / 1e6);

/** With the cheapest KDF, so that the times are those beyond it. */
function quickVolume(folder) {
  const scarfs = new Scarfs(join(folder, 'scarfs'));
  scarfs.create = () => scarfs.command('init', '--kdf-memory', '8K', '--kdf-passes', '1', ...scarfs.stores);
  return scarfs;
}

/** The seconds and the peak memory of a command that runs without the daemon. */
async function alone(scarfs, ...args) {
  const { child, done } = scarfs.launch(...args);
  let peakBytes = 0;
  const watch = setInterval(() => {
    peakBytes = Math.max(peakBytes, peakMemoryBytes(child.pid));
  }, 50);
  const takenS = await seconds(() => done).finally(() => clearInterval(watch));
  return `${takenS.toFixed(1)} s, ${megabytes(peakBytes)} MB`;
}

async function measureAt(scarfs, count, runs) {
  const rounds = [];
  while (rounds.length < runs) {
    const mountS = await seconds(() => scarfs.mount('--rekey', 'off'));
    // A mount first checks each store's copy of the key-list, which takes a second for a million files.
    await sleep(3000);
    const times = JSON.parse(await run([process.execPath, MANY_FILES, 'time', scarfs.mountPoint, `${count}`]));
    await scarfs.command('sync');
    const puts = async () => (await scarfs.status()).stores.reduce((sum, { traffic }) => sum + traffic.puts, 0);
    const putsBefore = await puts();
    writeFileSync(join(scarfs.mountPoint, 'change'), 'one small change');
    const syncS = await seconds(() => scarfs.command('sync'));
    rounds.push({ ...times, mountS, syncS, puts: (await puts()) - putsBefore });
    await scarfs.unmount();
  }
  const middle = (name, digits) => median(rounds.map((round) => round[name])).toFixed(digits);
  const newHome = join(scarfs.folder, 'recovered');
  const recover = await alone(scarfs, 'recover', '--home', newHome, ...scarfs.stores);
  rmSync(newHome, { recursive: true });
  return {
    ...Object.fromEntries(['stat', 'read', 'create', 'unlink'].map((name) => [`${name}, µs`, middle(name, 0)])),
    'mount, s': middle('mountS', 2),
    'sync of one change, s': middle('syncS', 2),
    'units that it puts': middle('puts', 0),
    recover,
    scrub: await alone(scarfs, 'scrub'),
  };
}

async function manyFiles(scarfs, fileCounts, runs) {
  const columns = [];
  for (const [index, count] of fileCounts.entries()) {
    const from = fileCounts[index - 1] ?? 0;
    await scarfs.mount();
    const growS = await seconds(() =>
      run([process.execPath, MANY_FILES, 'grow', scarfs.mountPoint, `${from}`, `${count}`], HOUR),
    );
    await run(['find', scarfs.mountPoint, '-size', '+1M'], HOUR);
    await scarfs.command('sync');
    const peakBytes = peakMemoryBytes(scarfs.daemon.child.pid);
    await scarfs.unmount();
    columns.push({
      'filling it, µs a file': ((1e6 * growS) / (count - from)).toFixed(0),
      "the daemon's peak, MB": megabytes(peakBytes),
      ...(await measureAt(scarfs, count, runs)),
    });
  }
  printTable(
    `Files of 1 KiB, medians of ${runs}`,
    ['files', ...fileCounts.map((count) => count.toLocaleString('en'))],
    Object.keys(columns[0]).map((name) => [name, ...columns.map((column) => column[name])]),
  );
}

/** Other bytes for each number, so that none are stored once for two. */
function makeHalf(path, half) {
  const stream = createCipheriv('aes-256-ctr', Buffer.alloc(32, `${half} `), Buffer.alloc(16));
  const [descriptor, zeros] = [openSync(path, 'r+'), Buffer.alloc(MIB)];
  for (let count = 0; count < 512; count++) writeSync(descriptor, stream.update(zeros));
  closeSync(descriptor);
}

/** In halves of a GiB. The first and last tenth of the file are compared. */
async function largeFile(scarfs, gib, inputs) {
  const file = join(scarfs.mountPoint, 'large');
  const inHalves = async (command) => {
    await scarfs.mount('--rekey', 'off');
    const taken = [];
    for (let half = 0; half < 2 * gib; half++) {
      makeHalf(inputs.large, half);
      taken.push(await seconds(() => run(command(half * 512))));
    }
    const peakBytes = peakMemoryBytes(scarfs.daemon.child.pid);
    await scarfs.unmount();
    const tenth = Math.ceil(taken.length / 10);
    return [
      ...[taken.slice(0, tenth), taken.slice(-tenth)].map((some) => Math.round(512 / median(some))),
      megabytes(peakBytes),
    ];
  };
  const dd = ['dd', 'bs=1M', 'count=512', 'status=none'];
  const write = await inHalves((atMib) => [...dd, `if=${inputs.large}`, `of=${file}`, `seek=${atMib}`, 'conv=notrunc']);
  const read = await inHalves((atMib) => [
    'cmp',
    `--bytes=${512 * MIB}`,
    `--ignore-initial=0:${atMib * MIB}`,
    inputs.large,
    file,
  ]);
  const share = statSync(join(scarfs.env.SCARFS_HOME, 'key-list')).size / (gib * 1024 * MIB);
  printTable(
    `One file of ${gib} GiB (the key-list takes ${(100 * share).toFixed(3)}% of that)`,
    ['', 'first tenth, MiB/s', 'last tenth, MiB/s', "the daemon's peak, MB"],
    [
      ['write', ...write],
      ['read and compare', ...read],
    ],
  );
}

/** Writing them would take 1.3 TB, so only their rows are made. `status` asks the stores for none of their units. */
async function manyStripes(scarfs, count, runs) {
  const options = { home: scarfs.env.SCARFS_HOME, secret: { passphrase: PASSPHRASE }, background: false };
  const { volume } = await openVolume(options);
  const { context, durability } = volume.parts;
  const { stripes, extents, counters } = context.keyList;
  const { capacityBytes: length, coding } = context;
  for (let index = 0; index < count; index++) {
    const [id, key] = [counters.stripe++, randomBytes(32)];
    const holders = [1, 2, 3, 4, 5].sort((a, b) => key[a] - key[b]);
    const placement = { k: coding.k, n: coding.n, locationKey: key, iv: key, holders, draw: 0 };
    stripes.put({ ...placement, id, role: 0, owner: 2, sizeBytes: length, writtenMs: Date.now() }, 'home');
    extents.versions.table.putCells([2, index * length, 0, 1, length, id, 0, null, 0], 'home');
    if (index % 50_000 === 0) durability.commit();
  }
  await volume.close();
  const taken = [];
  while (taken.length < runs) {
    await scarfs.mount('--rekey', 'off');
    taken.push(await seconds(() => scarfs.command('status')));
    await scarfs.unmount();
  }
  printTable(
    `\`status\` on a fresh mount, median of ${runs}`,
    ['stripes', 's'],
    [[count.toLocaleString('en'), median(taken).toFixed(2)]],
  );
}

export async function scale({ folder, inputs, runs, fileCounts, largeGib }) {
  await using(quickVolume(folder), (scarfs) => manyFiles(scarfs, fileCounts, runs));
  await using(quickVolume(folder), (scarfs) => manyStripes(scarfs, fileCounts.at(-1), runs));
  if (largeGib > 0) await using(quickVolume(folder), (scarfs) => largeFile(scarfs, largeGib, inputs));
}
