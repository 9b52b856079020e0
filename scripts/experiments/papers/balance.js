import { percent, times } from '../figures.js';
import { Network, placeInPool } from './network.js';

const RESOURCES = 2751;
const PARTITIONS = [1, 2, 3, 4, 5];

/** The paper's number at the full size of 1,000 samples. */
const resourcesFor = (samples) => Math.ceil((RESOURCES * samples) / 1000);

function loadsOf(stripes, nodes) {
  const loads = Array(nodes).fill(0);
  for (const node of stripes.flat()) loads[node]++;
  return loads;
}

export async function swarmBalance(samples, chance) {
  const resources = resourcesFor(samples);
  const points = [];
  for (const nodes of [256, 1024, 4096, 16_384]) {
    const stripes = await new Network(nodes, chance).placeStripes(resources, 5);
    const loads = PARTITIONS.map((n) =>
      loadsOf(
        stripes.map(({ distinct }) => distinct.slice(0, n)),
        nodes,
      ),
    );
    points.push({
      nodes,
      holding: loads.map((counts) => counts.filter(Boolean).length),
      even: PARTITIONS.map((n) => Math.round(nodes * (1 - (1 - n / nodes) ** resources))),
      meanLoad: (5 * resources) / nodes,
      topLoad: Math.max(...loads.at(-1)),
    });
  }
  const line = (counts) => counts.map((count, index) => [PARTITIONS[index], count]);
  return {
    title: 'SE-DHT: load balance in a swarm',
    points,
    table: [
      ['Nodes', ...PARTITIONS.map((n) => `n = ${n}`), 'Mean and highest load at n = 5'],
      ...points.map(({ nodes, holding, even, meanLoad, topLoad }) => [
        nodes,
        ...holding.map((count, index) => `${count} (${even[index]})`),
        `${meanLoad.toFixed(1)}, ${topLoad}`,
      ]),
    ],
    plot: {
      name: 'load-balance',
      title: `${resources.toLocaleString('en-US')} resources in a swarm`,
      axes: ['Units per resource', 'Nodes that hold a unit'],
      series: points.map(({ nodes, holding }) => ({
        label: `${nodes} nodes`,
        line: line(holding),
        dots: line(holding),
      })),
    },
  };
}

export function poolBalance(samples, chance) {
  const resources = resourcesFor(samples);
  const weights = times(16, (index) => (index < 8 ? 1 : 2));
  const points = PARTITIONS.map((n) => {
    const shares = loadsOf(placeInPool(resources, n, weights, chance), 16).map((load) => load / (n * resources));
    return { n, light: shares.slice(0, 8), heavy: shares.slice(8) };
  });
  const range = (shares) => `${percent(Math.min(...shares))} to ${percent(Math.max(...shares))}`;
  return {
    title: 'SE-DHT: load balance in a pool',
    points,
    table: [
      ['n', `Weight 1 (due ${percent(1 / 24)})`, `Weight 2 (due ${percent(2 / 24)})`],
      ...points.map(({ n, light, heavy }) => [n, range(light), range(heavy)]),
    ],
  };
}
