import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Scarfs, using } from './contenders.js';
import { MIB, median, peakMemoryBytes, printTable, run, seconds } from './measure.js';
import { LARGE_BYTES, randomIo, timeWorkload, WORKLOADS } from './workloads.js';

const [WRITE, READ] = WORKLOADS;
/** Longer than a file is left alone before it is put in order. */
const QUIET_S = 45;

async function storedBytes(scarfs) {
  const { stores, unitSizeBytes, pendingDeletes } = await scarfs.status();
  return (stores.reduce((sum, { units }) => sum + units, 0) + pendingDeletes) * unitSizeBytes;
}

/** By what is really in the folders, dead or not. */
async function whileMeasuring(scarfs, work) {
  const { unitSizeBytes } = await scarfs.status();
  let mostUnits = 0;
  const watch = setInterval(() => {
    mostUnits = Math.max(mostUnits, scarfs.stores.flatMap((store) => readdirSync(store)).length);
  }, 250);
  await work().finally(() => clearInterval(watch));
  return mostUnits * unitSizeBytes;
}

async function figures(scarfs, inputs, runs) {
  const reads = [];
  while (reads.length < runs) reads.push(await timeWorkload(scarfs, { ...READ, check: null }, inputs));
  return [Math.round(LARGE_BYTES / MIB / median(reads)), Math.round((await storedBytes(scarfs)) / MIB)];
}

async function untilQuiet(scarfs) {
  const puts = async () => (await scarfs.status()).stores[0].traffic.puts;
  for (let before = -1, now = await puts(), rounds = 0; now !== before; before = now, now = await puts()) {
    if (++rounds > 40) throw new Error('compaction does not catch up');
    await sleep(1000 * QUIET_S);
  }
}

export async function churn({ folder, inputs, runs, churnS }) {
  await using(new Scarfs(join(folder, 'scarfs')), async (scarfs) => {
    await timeWorkload(scarfs, WRITE, inputs);
    const before = await figures(scarfs, inputs, runs);
    await scarfs.mount();
    const mostBytes = await whileMeasuring(scarfs, () =>
      run(randomIo('write', join(scarfs.mountPoint, 'large'), 'Infinity', churnS), { limitS: churnS + 600 }),
    );
    const catchUpS = await seconds(() => untilQuiet(scarfs));
    const peakBytes = peakMemoryBytes(scarfs.daemon.child.pid);
    await scarfs.unmount();
    printTable(
      `512 MiB overwritten 4 KiB at a time, at random, for ${churnS} s (the daemon's peak: ${Math.round(peakBytes / 1e6)} MB)`,
      ['', 'read, MiB/s', 'in the stores, MiB'],
      [
        ['before', ...before],
        ['at the most, while it is written', '', Math.round(mostBytes / MIB)],
        [`at most ${Math.round(catchUpS - QUIET_S)} s later`, ...(await figures(scarfs, inputs, runs))],
      ],
    );
  });
}
