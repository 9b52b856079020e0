/** LocationGuard's attacks on R = 7 replicas, which are a 1-of-7 stripe, at N = 1,024 with a tenth malicious. */
import { stripeAttackChance } from '../../../dist/src/plan/attack.js';
import { mean, percent, share, times } from '../figures.js';
import { placeInPool } from './network.js';

const [NODES, REPLICAS, MALICIOUS] = [1024, 7, 102];
const GOOD = NODES - MALICIOUS;
const THRESHOLDS = [3, 4, 5, 7];
/** In units of the mean time that one malicious node takes to compromise a good one. */
const DURATION = 100;

const place = (samples, chance) => placeInPool(samples, REPLICAS, Array(NODES).fill(1), chance);
const hitsOn = (holders, nodes) => holders.reduce((hits, node) => hits + (nodes.has(node) ? 1 : 0), 0);

export function denialOfService(samples, chance) {
  const files = place(samples, chance);
  const points = [0, 1, 2, 3, 4, 6, 8].map((strength) => {
    const down = MALICIOUS * (1 + strength);
    const hits = times(20, () => new Set(chance.sample(times(NODES, Number), down))).flatMap((nodes) =>
      files.map((holders) => hitsOn(holders, nodes)),
    );
    return {
      strength,
      simulated: THRESHOLDS.map((threshold) => share(hits, (count) => count >= threshold)),
      planned: THRESHOLDS.map((threshold) =>
        stripeAttackChance({ k: REPLICAS + 1 - threshold, n: REPLICAS }, NODES, down),
      ),
    };
  });
  const line = (field, index) => points.map((point) => [point.strength, point[field][index]]);
  return {
    title: 'LocationGuard: denial of service',
    points,
    table: [
      ['α', ...THRESHOLDS.map((threshold) => `cr = ${threshold}`)],
      ...points.map(({ strength, simulated, planned }) => [
        strength,
        ...simulated.map((one, index) => `${percent(one)} (${percent(planned[index])})`),
      ]),
    ],
    plot: {
      name: 'denial-of-service',
      title: 'Denial of service: simulated (dots) and as plan gives it (lines)',
      axes: ['Good nodes that each malicious node can take out', 'Chance that the attack succeeds'],
      series: THRESHOLDS.map((threshold, index) => ({
        label: `cr = ${threshold}`,
        line: line('planned', index),
        dots: line('simulated', index),
      })),
    },
  };
}

/**
 * The nodes below MALICIOUS are malicious for good. Each bad node compromises a good one at rate 1, and each
 * compromised one recovers at rate `recovery`. Returns `{time, node, falls}` for each change.
 */
function spread(recovery, duration, chance) {
  const good = times(GOOD, (index) => MALICIOUS + index);
  const fallen = [];
  const changes = [];
  for (let time = 0; ; ) {
    const fallRate = good.length > 0 ? MALICIOUS + fallen.length : 0;
    const rate = fallRate + recovery * fallen.length;
    time -= Math.log(chance.fraction()) / rate;
    if (time > duration) return changes;
    const falls = chance.fraction() * rate < fallRate;
    const [from, to] = falls ? [good, fallen] : [fallen, good];
    const index = chance.below(from.length);
    const node = from[index];
    from[index] = from.at(-1);
    from.pop();
    to.push(node);
    changes.push({ time, node, falls });
  }
}

export function hostCompromise(samples, chance) {
  const files = place(samples, chance);
  const filesOn = times(NODES, () => []);
  for (const [file, holders] of files.entries()) for (const node of holders) filesOn[node].push(file);
  const points = [0.5, 1, 1.1, 1.2, 1.5, 2, 3, 5].map((recovery) => {
    const hits = files.map((holders) => holders.filter((node) => node < MALICIOUS).length);
    const worst = [...hits];
    let [fallenTime, before, fallen] = [0, 0, 0];
    for (const { time, node, falls } of spread(recovery, DURATION, chance)) {
      fallenTime += fallen * (time - before);
      [before, fallen] = [time, fallen + (falls ? 1 : -1)];
      for (const file of filesOn[node]) {
        hits[file] += falls ? 1 : -1;
        worst[file] = Math.max(worst[file], hits[file]);
      }
    }
    const attacked = THRESHOLDS.map((threshold) => share(worst, (count) => count >= threshold));
    return { recovery, good: 1 - fallenTime / before / GOOD, attacked };
  });
  const line = (index) => points.map(({ recovery, attacked }) => [recovery, attacked[index]]);
  return {
    title: 'LocationGuard: host compromise',
    points,
    table: [
      ['ρ', 'Good nodes not compromised', ...THRESHOLDS.map((threshold) => `cr = ${threshold}`)],
      ...points.map(({ recovery, good, attacked }) => [recovery, ...[good, ...attacked].map((one) => percent(one))]),
    ],
    plot: {
      name: 'host-compromise',
      title: 'Host compromise, without collecting tokens',
      axes: ['Recoveries per compromise', 'Chance of an attack within 100/λ'],
      series: THRESHOLDS.map((threshold, index) => ({
        label: `cr = ${threshold}`,
        line: line(index),
        dots: line(index),
      })),
    },
  };
}

const COLLECTING = { duration: 40, step: 0.25, repeats: 5, rekeyEvery: [Number.POSITIVE_INFINITY, 5, 2] };

/** After each step: the files whose every token the adversary has now, or has ever had, and the good nodes it has seen. */
function collect(placements, changes, rekeyEvery, chance) {
  const bad = new Set(times(MALICIOUS, Number));
  let seen = new Set(bad);
  let files = placements;
  const ever = new Set();
  let next = 0;
  return times(COLLECTING.duration / COLLECTING.step, (index) => {
    const time = (index + 1) * COLLECTING.step;
    for (; changes[next]?.time <= time; next++) {
      const { node, falls } = changes[next];
      if (falls) bad.add(node);
      else bad.delete(node);
      seen.add(node);
    }
    const held = [...files.keys()].filter((file) => files[file].every((node) => seen.has(node)));
    for (const file of held) ever.add(file);
    const step = {
      now: held.length / files.length,
      ever: ever.size / files.length,
      seen: (seen.size - MALICIOUS) / GOOD,
    };
    // Each file takes another of the placements, whose tokens only the nodes that are bad now give away.
    if (time % rekeyEvery === 0) [files, seen] = [chance.sample(files, files.length), new Set(bad)];
    return step;
  });
}

export function tokenCollection(samples, chance) {
  const placements = place(samples, chance);
  const { duration, step, repeats, rekeyEvery } = COLLECTING;
  const points = [2, 3, 5].map((recovery) => {
    const histories = times(repeats, () => spread(recovery, duration, chance));
    const curves = rekeyEvery.map((every) => {
      const runs = histories.map((changes) => collect(placements, changes, every, chance));
      return runs[0].map((_, index) => {
        const [now, ever, seen] = ['now', 'ever', 'seen'].map((field) => mean(runs.map((run) => run[index][field])));
        return { time: (index + 1) * step, now, ever, seen };
      });
    });
    const peaks = curves.map((curve) => Math.max(...curve.map(({ now }) => now)));
    return { recovery, curves, peaks, tenth: curves[0].find(({ now }) => now >= 0.1) };
  });
  const labels = rekeyEvery.map((every) => (Number.isFinite(every) ? `Rekeyed every ${every}/λ` : 'Never rekeyed'));
  return {
    title: 'LocationGuard: collecting tokens, and rekeying',
    points,
    table: [
      ['ρ', 'Time to a chance of 0.1', 'Good nodes compromised by then', ...labels],
      ...points.map(({ recovery, curves, peaks, tenth }) => [
        recovery,
        `${tenth.time}/λ`,
        percent(tenth.seen, 0),
        ...curves.map((curve, index) => `${percent(peaks[index])} (${percent(curve.at(-1).ever)})`),
      ]),
    ],
    plot: {
      name: 'rekeying',
      title: 'An adversary that collects tokens, at three recoveries per compromise',
      axes: ['Time, in 1/λ', 'Chance that it holds all seven tokens'],
      series: points[1].curves.map((curve, index) => ({
        label: labels[index],
        line: curve.map(({ time, now }) => [time, now]),
      })),
    },
  };
}
