import { join } from 'node:path';
import { CONTENDERS, using } from './contenders.js';
import { median, printTable } from './measure.js';
import { timeWorkload, WORKLOADS } from './workloads.js';

const RIVALS = ['gocryptfs', 'securefs'];

/** Seconds by workload. One that fails is left out, with those that build on it; for scarfs that is an error. */
async function runOnce(name, folder, workloads, inputs) {
  const taken = {};
  await using(CONTENDERS[name](join(folder, name)), async (contender) => {
    for (const workload of workloads) {
      if (workload.needs && !(workload.needs in taken)) continue;
      try {
        taken[workload.name] = await timeWorkload(contender, workload, inputs);
      } catch (error) {
        if (name === 'scarfs') throw error;
        console.error(`${name} does not complete "${workload.title}": ${error.message.trim().split('\n').at(-1)}`);
        if (contender.isMounted) await contender.unmount().catch(() => {});
      }
    }
  });
  return taken;
}

/** The contenders take turns, so that a change in the machine's mood meets them all. */
export async function compare({ medium, folder, inputs, runs, contenders, only }) {
  const wanted = WORKLOADS.filter(({ name }) => !only || only.includes(name));
  const workloads = WORKLOADS.filter((one) => wanted.includes(one) || wanted.some(({ needs }) => needs === one.name));
  const results = Object.fromEntries(contenders.map((name) => [name, []]));
  for (let round = 1; round <= runs; round++) {
    for (const name of contenders) {
      console.error(`${medium}, run ${round} of ${runs}: ${name}`);
      results[name].push(await runOnce(name, folder, workloads, inputs));
    }
  }
  const rows = workloads.map(({ name, title, floors }) => {
    const complete = contenders.filter((one) => results[one].every((taken) => name in taken));
    const medians = Object.fromEntries(complete.map((one) => [one, median(results[one].map((taken) => taken[name]))]));
    const fastestRival = Math.min(...RIVALS.map((one) => medians[one] ?? Number.POSITIVE_INFINITY));
    return { title, floor: floors[medium], seconds: medians, speedUp: fastestRival / medians.scarfs };
  });
  printTable(
    `Seconds on ${medium}, medians of ${runs}`,
    ['workload', ...contenders, 'against the faster', 'floor'],
    rows.map(({ title, floor, seconds, speedUp }) => [
      title,
      ...contenders.map((one) => seconds[one]?.toFixed(2) ?? 'fails'),
      Number.isFinite(speedUp) ? `${speedUp.toFixed(2)}×` : '',
      floor ? `${floor}×` : '',
    ]),
  );
  return rows;
}
