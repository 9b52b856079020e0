import { placementsOf, SHARING } from '../../../dist/src/secrets/placement.js';
import {
  candidateBuckets,
  emptiestBucket,
  FIRST_SEGMENT_OFFSET,
  STAMP_BYTES,
} from '../../../dist/stores/table/layout.js';
import { noCollisionChance, SAFE_LOAD, survivalBound } from '../../../dist/stores/table/load.js';
import { mean, percent, share, times } from '../figures.js';

/** Small enough for collisions to be seen. */
const CELLS = 4096;

/** Writes secrets, never healing, and returns how many there were at the first collision and at the first loss. */
function fillWithSecrets(chance) {
  const owners = new Map();
  const intact = [];
  let collidesAt;
  for (let secret = 0; ; secret++) {
    intact.push(SHARING.shares);
    for (const cell of placementsOf(chance.bytes(32), CELLS)[0]) {
      const owner = owners.get(cell);
      owners.set(cell, secret);
      if (owner === undefined) continue;
      collidesAt ??= secret + 1;
      if (--intact[owner] < SHARING.threshold) return { collidesAt, losesAt: secret + 1 };
    }
  }
}

export function vastCollisions(samples, chance) {
  const tables = times(Math.ceil(samples / 4), () => fillWithSecrets(chance));
  const points = [2, 4, 6, 8, 12, 16, 24, 50, 100, 125, 150, 175, 200, 250].map((secrets) => ({
    secrets,
    equation5: noCollisionChance(CELLS, secrets, SHARING.shares),
    clean: share(tables, ({ collidesAt }) => collidesAt > secrets),
    equation6: survivalBound(CELLS, secrets, SHARING),
    whole: share(tables, ({ losesAt }) => losesAt > secrets),
  }));
  const line = (field) => points.map((point) => [point.secrets, point[field]]);
  return {
    title: 'VAST: collisions',
    points,
    table: [
      ['Secrets', 'No collision, equation 5', 'Simulated', 'No secret lost, bound of equation 6', 'Simulated'],
      ...points.map(({ secrets, ...rest }) => [secrets, ...Object.values(rest).map((one) => percent(one))]),
    ],
    plot: {
      name: 'vast-collisions',
      title: `${SHARING.threshold}-of-${SHARING.shares} secrets in ${CELLS} cells: equations (lines), simulated (dots)`,
      axes: ['Secrets', 'Chance'],
      series: [
        { label: 'No collision', line: line('equation5'), dots: line('clean') },
        { label: 'No secret lost', line: line('equation6'), dots: line('whole') },
      ],
    },
  };
}

/** The share of its slots that a table has filled when it first turns a unit away. */
function fillWithUnits(slots, chance) {
  const shape = { slotBytes: 4096, segmentEnds: [FIRST_SEGMENT_OFFSET + slots * (4096 + STAMP_BYTES)] };
  const salt = chance.bytes(32);
  const used = new Map();
  for (let units = 0; ; units++) {
    const buckets = candidateBuckets(shape, salt, chance.bytes(32));
    const bucket = emptiestBucket(
      buckets.map((one) => ({ ...one, freeCount: one.slotCount - (used.get(one.stampsOffset) ?? 0) })),
    );
    if (!bucket) return units / slots;
    used.set(bucket.stampsOffset, bucket.slotCount - bucket.freeCount + 1);
  }
}

export function vastUnits(samples, chance) {
  const points = [512, 4096, 16_384].map((slots) => {
    const loads = times(Math.ceil(samples / 100), () => fillWithUnits(slots, chance));
    let evenOdds = 1;
    while (noCollisionChance(slots, evenOdds, 1) > 0.5) evenOdds++;
    return { slots, blind: evenOdds / slots, meanLoad: mean(loads), lowestLoad: Math.min(...loads) };
  });
  return {
    title: 'VAST: a table of units',
    points,
    table: [
      [
        'Slots',
        'Load at even odds of an overwrite, equation 5',
        'Load at our first refusal, mean',
        'Lowest',
        'Offered',
      ],
      ...points.map(({ slots, ...rest }) => [slots, ...[...Object.values(rest), SAFE_LOAD].map((one) => percent(one))]),
    ],
  };
}
