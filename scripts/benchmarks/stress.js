/** How scarfs holds up against itself: with stores gone, beside the mover, and against the bare disk. */
import { renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Scarfs, using } from './contenders.js';
import { dropCaches, MIB, median, percent, printTable, run, seconds } from './measure.js';
import { copyIn, LARGE_BYTES, mountCold, readOut, timeWorkload, WORKLOADS } from './workloads.js';

const [WRITE, READ] = WORKLOADS;
const rate = (takenS) => `${Math.round(LARGE_BYTES / MIB / takenS)} MiB/s`;

async function readWithTwoGone(scarfs) {
  const gone = scarfs.stores.slice(0, 2);
  for (const store of gone) renameSync(store, `${store}.away`);
  await mountCold(scarfs);
  const takenS = await seconds(() => run(readOut(`${scarfs.mountPoint}/large`)));
  await scarfs.unmount();
  for (const store of gone) renameSync(`${store}.away`, store);
  return takenS;
}

/** `--rekey 1s` keeps the mover busy with every stripe, for as long as the mount lasts. */
async function readBesideMover(scarfs) {
  await mountCold(scarfs, '--rekey', '1s');
  await sleep(2000);
  const puts = async () => (await scarfs.status()).stores[0].traffic.puts;
  if ((await puts()) < 16) throw new Error('the mover has not started');
  await dropCaches();
  const takenS = await seconds(() => run(readOut(`${scarfs.mountPoint}/large`)));
  await scarfs.unmount();
  await scarfs.settle();
  return takenS;
}

async function moveAll(scarfs) {
  await mountCold(scarfs);
  await scarfs.status();
  const takenS = await seconds(() => scarfs.command('rekey', 'large'));
  await scarfs.unmount();
  return takenS;
}

async function writeBare(folder, inputs) {
  await dropCaches();
  const takenS = await seconds(() => run([...copyIn(inputs.large, join(folder, 'bare')), 'conv=fsync']));
  rmSync(join(folder, 'bare'));
  return takenS;
}

export async function stress({ medium, folder, inputs, runs }) {
  const rounds = [];
  while (rounds.length < runs) {
    const bare = await writeBare(folder, inputs);
    await using(new Scarfs(join(folder, 'scarfs')), async (scarfs) => {
      const write = await timeWorkload(scarfs, WRITE, inputs);
      const read = await timeWorkload(scarfs, READ, inputs);
      const degraded = await readWithTwoGone(scarfs);
      await scarfs.settle();
      rounds.push({ bare, write, read, degraded, move: await moveAll(scarfs), beside: await readBesideMover(scarfs) });
    });
  }
  const taken = Object.fromEntries(
    Object.keys(rounds[0]).map((name) => [name, median(rounds.map((round) => round[name]))]),
  );
  printTable(
    `512 MiB on ${medium}, medians of ${runs}`,
    ['measure', 'rate', 'share', 'of'],
    [
      ['plain write and fsync', rate(taken.bare), '', ''],
      ['write', rate(taken.write), percent(taken.bare / taken.write / (3 / 5)), 'that × k/n'],
      ['read', rate(taken.read), '', ''],
      ['read, two stores gone', rate(taken.degraded), percent(taken.read / taken.degraded), 'the read'],
      ['read beside the mover', rate(taken.beside), percent(taken.read / taken.beside), 'the read'],
      ['the mover alone', rate(taken.move), '', ''],
    ],
  );
  return taken;
}
