import { FIRST_KEPT_BITS, obfuscate, sharedBits } from '../../../dist/stores/swarm/routing-guard.js';
import { times } from '../figures.js';
import { Network } from './network.js';

/** The paper's attacker logs 2^25 lookups, and then tries 2^35 tokens a year. */
const [LOGGED_BITS, TRIES_A_YEAR_BITS] = [25, 35];
/** Its Table 1 as powers of two: the chance of an unsafe lookup, the range, and the years to find a token. */
const TABLE_1 = [
  [-10, 98, 38],
  [-15, 93, 33],
  [-20, 88, 28],
  [-25, 83, 23],
  [-30, 78, 18],
];

async function lookUp(network, makeToken, keptBits, count) {
  let [retries, wrong] = [0, 0];
  for (let round = 0; round < count; round++) {
    const token = makeToken();
    const { nodes, lookups } = await network.guarded(token, keptBits);
    const truth = network.nearest(token, nodes.length);
    retries += lookups - 1;
    if (nodes.some((node, index) => node !== truth[index])) wrong++;
  }
  return { retries: retries / count, wrong };
}

export async function routingTable(samples, chance) {
  // The ids that start with ten zero bits are all that a lookup among them meets of 2^20 nodes.
  const inCorner = () => obfuscate(Buffer.alloc(32), 10, chance.bytes(32));
  const network = new Network(1024, chance, inCorner);
  const points = [];
  for (const [unsafeBits, paperRangeBits, paperYearsBits] of TABLE_1) {
    const rangeBits = Math.log2(-Math.log1p(-(2 ** unsafeBits)) / 1e6) + 128;
    const keptBits = 128 - Math.round(rangeBits);
    const token = inCorner();
    const logged = times(samples, () => obfuscate(token, keptBits, chance.bytes(32)));
    const sievedBits = 256 - logged.reduce((fewest, id) => Math.min(fewest, sharedBits(id, logged[0])), 256);
    const measured = await lookUp(network, inCorner, keptBits, 5 * samples);
    points.push({ unsafeBits, paperRangeBits, paperYearsBits, rangeBits, keptBits, sievedBits, ...measured });
  }
  const power = (bits) => `2^${Math.round(bits)}`;
  return {
    title: 'LocationGuard: Table 1',
    points,
    table: [
      [
        'Retries, paper',
        'Range, paper',
        'Years, paper',
        'Range and years by its formulas',
        'Bits shown',
        'Retries, ours',
        'Range after sieving, ours',
        'Years, ours',
      ],
      ...points.map((point) => [
        ...[point.unsafeBits, point.paperRangeBits, point.paperYearsBits].map(power),
        [point.rangeBits, point.rangeBits - LOGGED_BITS - TRIES_A_YEAR_BITS].map(power).join(', '),
        point.keptBits,
        point.retries,
        ...[point.sievedBits, point.sievedBits - TRIES_A_YEAR_BITS].map(power),
      ]),
    ],
  };
}

export async function routingRetries(samples, chance) {
  const network = new Network(1024, chance);
  const points = [];
  for (const keptBits of [4, 6, 8, 10, 12, 14, 16]) {
    const paper = -Math.expm1(-1024 * 2 ** -keptBits);
    points.push({ keptBits, paper, ...(await lookUp(network, () => chance.bytes(32), keptBits, 5 * samples)) });
  }
  const line = (field) => points.map((point) => [point.keptBits, point[field]]);
  return {
    title: 'LocationGuard: retries at 1,024 nodes',
    points,
    table: [
      ['Bits shown', "Unsafe lookups, the paper's bound", 'Retries per lookup, ours', 'Wrong answers, ours'],
      ...points.map(({ keptBits, paper, retries, wrong }) => [
        keptBits === FIRST_KEPT_BITS ? `${keptBits} (default)` : keptBits,
        paper.toFixed(4),
        retries.toFixed(4),
        wrong,
      ]),
    ],
    plot: {
      name: 'routing-guard',
      title: 'The routing guard at 1,024 nodes',
      axes: ['Bits of the token that the first lookup shows', 'Unsafe lookups per token'],
      series: [
        { label: "The paper's bound", line: line('paper') },
        { label: 'scarfs', line: line('retries'), dots: line('retries') },
      ],
    },
  };
}
