import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Scarfs, using } from './contenders.js';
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

/** In halves of a GiB. The first and last quarter of the file are compared. */
async function largeFile(scarfs, gib, inputs) {
  const file = join(scarfs.mountPoint, 'large');
  const inHalves = async (command) => {
    await scarfs.mount('--rekey', 'off');
    const taken = [];
    for (let half = 0; half < 2 * gib; half++) taken.push(await seconds(() => run(command(half * 512))));
    const peakBytes = peakMemoryBytes(scarfs.daemon.child.pid);
    await scarfs.unmount();
    const quarter = Math.ceil(taken.length / 4);
    return [
      ...[taken.slice(0, quarter), taken.slice(-quarter)].map((some) => Math.round(512 / median(some))),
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
  printTable(
    `One file of ${gib} GiB`,
    ['', 'first quarter, MiB/s', 'last quarter, MiB/s', "the daemon's peak, MB"],
    [
      ['write', ...write],
      ['read and compare', ...read],
    ],
  );
}

export async function scale({ folder, inputs, runs, fileCounts, largeGib }) {
  await using(quickVolume(folder), (scarfs) => manyFiles(scarfs, fileCounts, runs));
  if (largeGib > 0) await using(quickVolume(folder), (scarfs) => largeFile(scarfs, largeGib, inputs));
}
