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
    await run(randomIo('write', join(scarfs.mountPoint, 'large'), 'Infinity', churnS), { limitS: churnS + 600 });
    const atEndBytes = await storedBytes(scarfs);
    const catchUpS = await seconds(() => untilQuiet(scarfs));
    const peakBytes = peakMemoryBytes(scarfs.daemon.child.pid);
    await scarfs.unmount();
    printTable(
      `512 MiB overwritten 4 KiB at a time, at random, for ${churnS} s (the daemon's peak: ${Math.round(peakBytes / 1e6)} MB)`,
      ['', 'read, MiB/s', 'in the stores, MiB'],
      [
        ['before', ...before],
        ['as the writer stops', '', Math.round(atEndBytes / MIB)],
        [`at most ${Math.round(catchUpS - QUIET_S)} s later`, ...(await figures(scarfs, inputs, runs))],
      ],
    );
  });
}
